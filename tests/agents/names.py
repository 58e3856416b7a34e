from configs.tuned import PAPER_AGENTS

# Not every file in agents/, where a user's own experiments may lie.
ALL_AGENTS = (*PAPER_AGENTS, "trqam", "sqam")
