"""Published scores of "Q-learning with Adjoint Matching" (Qiyang Li and Sergey Levine, ICLR 2026).

The scores are the authors' measurements, made with their code.
"""

from typing import NamedTuple

from configs.domains import PAPER_DOMAINS

OFFLINE_STEPS = 1_000_000
PAPER_EVAL_EPISODES = 50
ONLINE_ONLY = ("rlpd",)  # In the authors' curves, every step of these agents is online.
ALL = "all"  # Stands in for a domain's name, for the score over all 50 tasks.

# Each cell is the success rate in percent after the offline phase, then the two ends of its 95% interval. A row has one
# cell for each of PAPER_DOMAINS, and a last cell for all 50 tasks.
_TABLE = """
rebrac: 94 94 95,57 53 60,69 65 74,17 15 19,65 61 69,79 73 84,0 0 0,9 8 10,1 0 1,9 6 11,40 39 41
fbrac: 2 1 4,0 0 0,39 37 41,0 0 0,50 43 57,0 0 1,15 12 19,0 0 0,0 0 1,0 0 0,11 10 12
bam: 84 82 85,1 0 2,60 58 62,5 4 8,98 97 99,56 48 64,0 0 0,47 44 50,3 2 5,0 0 0,35 34 36
fql: 76 72 79,0 0 0,68 63 73,9 7 11,78 77 80,70 60 78,5 3 7,46 43 49,3 2 4,2 1 5,36 34 37
fawac: 17 15 19,0 0 0,24 22 26,0 0 0,38 35 41,3 2 3,0 0 0,2 2 2,0 0 0,0 0 0,8 8 9
cgql: 76 73 80,0 0 2,60 57 62,5 4 5,38 36 40,48 40 55,24 16 33,38 36 41,8 7 9,0 0 0,30 29 31
cgql_mse: 71 68 73,4 1 8,42 40 43,6 3 8,74 72 76,100 100 100,0 0 0,41 39 43,8 7 9,1 0 1,35 34 35
cgql_linex: 65 62 67,3 1 6,62 57 68,6 5 8,88 85 91,90 83 96,0 0 0,45 43 47,8 7 9,0 0 1,37 36 38
dac: 88 86 90,16 11 20,83 81 85,0 0 0,68 65 70,68 62 75,0 0 0,35 33 36,5 3 6,3 1 5,36 35 38
qsm: 90 88 92,24 19 29,82 79 84,6 5 7,78 77 80,57 52 63,0 0 0,33 31 34,6 5 6,19 18 19,39 38 40
dsrl: 61 56 66,3 1 4,53 48 58,3 2 5,99 99 100,87 82 92,0 0 0,74 72 76,1 1 2,2 2 3,38 38 39
fedit: 58 54 62,2 1 3,22 20 23,3 2 3,62 60 65,99 98 100,34 30 37,40 37 43,2 2 3,5 3 7,33 32 33
ifql: 36 32 39,1 0 2,86 85 87,24 21 27,84 83 85,100 100 100,0 0 0,11 10 12,0 0 0,2 1 3,34 34 35
qam: 81 78 84,18 14 22,67 64 69,11 9 14,97 96 98,100 99 100,0 0 0,64 62 66,3 3 4,3 2 4,44 44 45
qam_fql: 83 81 84,12 8 16,65 62 68,12 9 14,95 92 97,99 99 100,6 5 8,65 63 67,3 2 3,14 11 17,45 45 46
qam_edit: 83 80 86,1 0 3,59 54 63,2 1 3,97 96 98,100 100 100,39 35 43,65 63 68,5 4 6,6 4 9,46 45 47
"""


def _read_scores() -> dict[tuple[str, str], tuple[float, ...]]:
    scores = {}
    for line in _TABLE.strip().splitlines():
        agent, cells = line.split(":")
        for domain, cell in zip((*PAPER_DOMAINS, ALL), cells.split(","), strict=True):
            scores[agent, domain] = tuple(float(number) for number in cell.split())
    return scores


SCORES = _read_scores()  # Maps (agent, domain) to (mean, low, high).


class SeedRange(NamedTuple):
    """The success rates of the authors' 12 seeds at one point of their curves, in percent."""

    mean: int
    least: int
    most: int


# The authors' curves start at this step. On this task, their agents already differ widely there.
FIRST_POINT_ENV, FIRST_POINT_STEP = "scene-play-singletask-task2-v0", 50_000
FIRST_POINT = {
    "rebrac": SeedRange(64, 30, 84),
    "fbrac": SeedRange(4, 2, 10),
    "bam": SeedRange(88, 70, 96),
    "fql": SeedRange(10, 2, 18),
    "fawac": SeedRange(1, 0, 2),
    "cgql": SeedRange(8, 0, 28),
    "cgql_mse": SeedRange(75, 42, 90),
    "cgql_linex": SeedRange(89, 80, 96),
    "dac": SeedRange(77, 44, 94),
    "qsm": SeedRange(2, 0, 6),
    "dsrl": SeedRange(38, 16, 76),
    "fedit": SeedRange(77, 56, 92),
    "ifql": SeedRange(90, 84, 96),
    "qam": SeedRange(80, 52, 96),
    "qam_fql": SeedRange(91, 84, 98),
    "qam_edit": SeedRange(80, 64, 92),
    "rlpd": SeedRange(96, 84, 100),
}

# These agents follow the paper where it differs from the code that made the scores. Reports print each as a note.
CODE_DIFFERENCES = {
    "fbrac": "the authors' scripts have another tuned value than the paper's table on one domain",
    "bam": "the authors' scripts have other tuned values than the paper's table",
    "fawac": "our V regresses to the TD target, the authors' to the target critic",
    "dac": "ours multiplies the loss by a window's validity, the authors' raises it to that power",
    "qsm": "ours samples by the paper's DDPM step and weights windows by their validity; "
    "the authors' code does neither, and its scripts have other tuned values",
    "ifql": "our V leaves out windows that cross an episode's end, the authors' doesn't",
}
