"""The page that sets our figures beside the paper's and beside those of exact Greeks."""

import re
from functools import partial

import numpy as np

from osmhedge.hedging.risk import risk_table
from osmhedge.inputs.atomic import atomic_file
from osmhedge.report.words import percent
from reproduction.figures import draw
from reproduction.studies import MEASURES, STUDIES

_MET, _MISSED = "met", "**missed**"
_FIRST_FITTED = 5
"""Below this many rebalancings the variance does not yet fall as a power of N."""

_INTRODUCTION = """\
# The paper, reproduced

The hedging experiments of Negyesi and Oosterlee, "A deep BSDE approach for the simultaneous pricing and
delta-gamma hedging of large portfolios consisting of high-dimensional multi-asset Bermudan options".
This page is generated. Our figures come from the runs, and the paper's own from `benchmarks/reproduction/`.

```sh
make paper                                             # every study that is not done yet
.venv/bin/python benchmarks/paper.py heston dimension  # only these
.venv/bin/python benchmarks/paper.py --smoke first     # a trial at a small size
```

Each study is a Hydra sweep with `solver=fast`. Each run's report is kept in `benchmarks/work/`; delete that
folder to measure again.

{scores}

All figures are of the PnL over the gross premium, with N rebalancings. Holders exercise on those dates only.

| Column | Meaning |
|---|---|
| Paper | As printed there, from other paths, with no standard error |
| Ours | With its standard error. Delta-gamma PnL has heavy tails, so there it tends to be too small |
| Exact | The same hedge on the same paths with exact Greeks, which leaves no error of the networks |
| Target | The most that our variance should be |
| Rate | The p of a least-squares fit of variance ∝ N^−p, over the N in brackets, with its standard error |

Our semivariance is the mean of (PnL − mean)² where PnL < mean. In the figures, dotted lines mark VaR 95%.
"""


def write_page(page, study, outcomes, overrides):
    """Rewrite the study's section and figure, and keep the sections of the others."""
    old = page.read_text(encoding="utf-8") if page.is_file() else ""
    sections = {text.partition("\n")[0]: text.rstrip() for text in re.split(r"^## ", old, flags=re.M)[1:]}
    figure = f"{page.stem}/{study.name}.png"
    draw(outcomes, page.parent / figure)
    sections[study.title] = _section(study, outcomes, figure, overrides)
    parts = [_INTRODUCTION.format(scores=_scores(sections))]
    parts += [f"## {sections[other.title]}\n" for other in STUDIES.values() if other.title in sections]
    with atomic_file(page) as draft:
        draft.write_text("\n".join(parts), encoding="utf-8")


def verdict(target, variance, error, exact, paper):
    """The target in words, and whether it is met."""
    limit = target.limit * {"exact": exact, "paper": paper, None: 1.0}[target.of] + target.errors * error
    words = {"exact": f"{target.limit:g} × exact", "paper": "paper", None: _short(target.limit, 0)}[target.of]
    return words + f" + {target.errors} s.e." * bool(target.errors), _MET if variance <= limit else _MISSED


def rate(counts, pnl):
    """The p of variance ∝ N^-p, and its standard error, from PnL (frequency, path) on shared paths."""
    logs = np.log(counts) - np.log(counts).mean()
    weights = -logs / (logs @ logs)
    squares = (pnl - pnl.mean(1, keepdims=True)) ** 2
    influence = weights @ (squares / squares.mean(1, keepdims=True))
    return weights @ np.log(squares.mean(1)), influence.std(ddof=1) / np.sqrt(pnl.shape[1])


def _scores(sections):
    rows = []
    for study in STUDIES.values():
        text = sections.get(study.title, "")
        met, missed = (text.count(f"| {word} |") for word in (_MET, _MISSED))
        anchor = re.sub(r"[^\w-]", "", study.title.lower().replace(" ", "-"))
        score = f"{met} of {met + missed}" if met + missed else "No targets"
        title = f"[{study.title}](#{anchor})" if text else study.title
        rows.append([title, f"`{study.name}`", score if text else "Not run"])
    return _table(["Study", "Name", "Targets met"], rows)


def _section(study, outcomes, figure, overrides):
    accounts = [
        account for outcome in outcomes if outcome.case.tabled for account in _accounts(study, outcome)
    ]
    changed = f", with `{' '.join(overrides)}`" if overrides else ""
    parts = [
        study.title,
        study.text,
        f"Variance at N={study.rebalances}, on {outcomes[0].ours.paths:,} paths{changed}:",
        _records([_variances(*account) for account in accounts]),
        f"![{study.title}: PnL densities, and risk against the number of rebalancings]({figure})",
        "The other measures:",
        _records([row for account in accounts for row in _other_measures(*account)]),
    ]
    return "\n\n".join(parts)


def _accounts(study, outcome):
    """For each strategy, the figures at the rebalancings of the paper's table."""

    def rows(result):
        table = risk_table(result).set_index("strategy")
        return table[table["rebalances"] == study.rebalances].to_dict("index")

    exact = rows(outcome.exact) if outcome.exact else {}
    for strategy, ours in rows(outcome.ours).items():
        paper = dict(zip(MEASURES, outcome.case.paper.get(strategy, ()), strict=False))
        yield outcome, strategy, paper, ours, exact.get(strategy, {})


def _variances(outcome, strategy, paper, ours, exact):
    variance, error = ours["variance"], ours["variance_se"]
    target, result = "", ""
    if goal := outcome.case.targets.get(strategy):
        target, result = verdict(goal, variance, error, exact.get("variance"), paper.get("variance"))
    counts = np.array(outcome.ours.rebalances)
    fitted = counts >= _FIRST_FITTED
    power, spread = rate(counts[fitted], outcome.ours.pnl[outcome.ours.strategies.index(strategy), fitted])
    return {
        "Case": outcome.case.label,
        "Hedge": f"`{strategy}`",
        "Paper": _short(paper["variance"], 1) if paper else "",
        "Ours": f"{_short(variance, 2)} ± {_short(error, 0)}",
        "Exact": _short(exact["variance"], 2) if exact else "",
        "Ours / exact": f"{variance / exact['variance']:.2f}" if exact else "",
        "Target": target,
        "Result": result,
        "Rate": f"{power:.2f} ± {spread:.2f} ({counts[fitted][0]}–{counts[-1]})",
    }


def _other_measures(outcome, strategy, paper, ours, exact):
    names = {"Case": outcome.case.label, "Hedge": f"`{strategy}`"}
    for source, values in (("Paper", paper), ("Ours", ours), ("Exact", exact)):
        cells = {
            heading: _cell(values, measure, with_error=source == "Ours")
            for measure, heading in MEASURES.items()
            if measure != "variance"
        }
        if values:
            yield names | {"Source": source} | cells
            names = dict.fromkeys(names, "")


def _cell(values, measure, with_error):
    if measure not in values:
        return ""
    write = partial(_short, decimals=1) if measure == "semivariance" else partial(percent, digits=2)
    return write(values[measure]) + (f" ± {write(values[f'{measure}_se'])}" if with_error else "")


def _short(value, decimals):
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", f"{value:.{decimals}e}")


def _records(rows):
    """A table without the columns that are empty."""
    headings = [heading for heading in rows[0] if any(row[heading] for row in rows)]
    return _table(headings, [[row[heading] for heading in headings] for row in rows])


def _table(headings, rows):
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]])
