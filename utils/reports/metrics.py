"""What a report knows about each column of eval.csv that it can show as the score."""

SUCCESS = "success"
NORMALIZED_RETURN = "normalized_return"
RETURN = "return"
HEADLINES = (NORMALIZED_RETURN, SUCCESS, RETURN)  # A task's score is the first of these that any of its runs logs.


def has_common_scale(metric: str) -> bool:
    """Return whether the metric runs from about 0 to 100 on every task, so that a mean over tasks makes sense."""
    return metric in (SUCCESS, NORMALIZED_RETURN)


def can_be_averaged(metrics: set[str]) -> bool:
    """Return whether tasks with these metrics have an overall score."""
    return len(metrics) == 1 and all(map(has_common_scale, metrics))


def axis_name(metric: str) -> str:
    return "normalized return" if metric == NORMALIZED_RETURN else metric


def caption(metrics: set[str]) -> str:
    """Return the words with which the title of a table of these metrics starts."""
    if metrics <= {SUCCESS}:
        return "Success in percent"
    if metrics == {SUCCESS, RETURN}:
        return "Success in percent (return where there is none)"
    if metrics == {RETURN}:
        return "Return"
    if metrics == {NORMALIZED_RETURN}:
        return "Normalized return (0 is random, 100 is expert)"
    if NORMALIZED_RETURN in metrics:
        others = [name for metric, name in ((SUCCESS, "success in percent"), (RETURN, RETURN)) if metric in metrics]
        return f"Normalized return ({' or '.join(others)} where there is none)"
    return " or ".join(sorted(metrics))
