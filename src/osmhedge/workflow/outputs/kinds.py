"""The files that each command writes, and how to recognise them in a folder that has no record of them.

Releases before 0.3.0 kept no record. A file of theirs is known by its name, its content and its time.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from glob import escape
from pathlib import Path
from statistics import median_high

_WRITING_SECONDS = 30
"""A command writes all its files within this time of its tables, so a later file was edited."""

_PAGE = r"<!doctype html>.*<footer>Made by osmhedge .*</html>\s*"
_PNG = r"\x89PNG.*"
_SAFETENSORS = r'.{8}\{".*'
_MODEL = r'\{\n "format": \d+,\n "osmhedge": .*'


def _table(header: str) -> str:
    return rf"{header}\n.*"


@dataclass(frozen=True)
class Kind:
    """One command's results. Both mappings go from a glob of names to a regex for the file's content."""

    name: str
    files: Mapping[str, str]
    witness: Mapping[str, str]
    """The files whose presence shows that the command has written into a folder."""

    def unrecorded(self, folder: Path) -> list[str]:
        """The files in `folder` that this command evidently wrote, and that nobody has saved since."""
        files = _matching(folder, self.files) if _matching(folder, self.witness) else []
        times = [file.stat().st_mtime for file in files if file.suffix == ".csv"]
        latest = median_high(times or [float("inf")]) + _WRITING_SECONDS
        return [file.relative_to(folder).as_posix() for file in files if file.stat().st_mtime <= latest]


def _matching(folder: Path, patterns: Mapping[str, str]) -> list[Path]:
    return [
        file
        for names, content in patterns.items()
        for file in folder.glob(names)
        if file.is_file() and re.fullmatch(content.encode(), file.read_bytes(), re.DOTALL)
    ]


def _figures(names: str) -> dict[str, str]:
    return {f"figures/{name}.png": _PNG for name in names.split()}


REPORT = {"report.html": _PAGE, **_figures("cross_gammas residuals correlation_risk")}
PRICED = {
    "prices.csv": _table(
        "id,price(,lower,lower_se,upper,upper_se)?(,discretisation)?"
        "(,network_price,price_error,delta_error,gamma_error)?"
    ),
    "deltas.csv": _table("id,factor,delta"),
    "gammas.csv": _table("id,factor_1,factor_2,gamma"),
    "losses.csv": _table("id,time,loss,residual"),
    "sensitivities.csv": _table("id,risk,asset,other,tenor,value,value_se"),
    "metrics.json": r'\{\n "book": \{\n  "value": .*',
    "settings.yaml": r"seed: \d+\nbounds: .*",
    **REPORT,
}
OPTIONAL_TABLES = {
    "notes.csv": "id,call,knock_in,loss,expected_life",
    "note_calls.csv": "id,time,call",
    "smiles.csv": "asset,expiry,strike,vol,surface",
}
"""The header of each table that a run writes only for notes or for smiles."""
OF_NOTES = {name: _table(OPTIONAL_TABLES[name]) for name in ("notes.csv", "note_calls.csv")}
OF_NOTES |= _figures("notes")
OF_SMILES = {"smiles.csv": _table(OPTIONAL_TABLES["smiles.csv"])}
OF_HEDGES = {
    "risk.csv": _table("strategy,rebalances,mean,variance,[a-z0-9_,]*,semivariance_se"),
    "trading.csv": _table("strategy,rebalances,instruments,[a-z_,]*,largest_position_99"),
    **_figures("pnl_densities pnl_tails var_by_frequency pnl_by_date risk_against_cost exercise_times"),
}
MODEL = {
    "model/model.json": _MODEL,
    "model/hedge.json": r'\{\n "rebalances": .*',
    "model/trade-*.safetensors": _SAFETENSORS,
}
BACKTEST = {"backtest/backtest.json": r'\{\n "settings": .*', "backtest/backtest.safetensors": _SAFETENSORS}

CONFIGS = [f".hydra/{name}.yaml" for name in ("config", "hydra", "overrides")]
LOG = "osmhedge.log"

_EVALUATED, _OF_A_RUN = PRICED | OF_NOTES | OF_SMILES | OF_HEDGES, {"model/model.json": _MODEL}
RUN = Kind("run", _EVALUATED | MODEL | BACKTEST, _OF_A_RUN)
EVALUATION = Kind("evaluate", _EVALUATED | {"best.json": r'\{\n "value": .*'}, _OF_A_RUN)

_LADDER = {"ladder.csv": _table("asset,shock,value,change,hedged_change,outside(,shares_only_change)?")}
TICKET = Kind(
    "ticket",
    {
        "ticket.csv": _table("instrument,target,held,trade"),
        "ticket_costs.csv": _table("instrument,terms,price,cost"),
        "ticket_risk.csv": _table("position,deviation,es95"),
        "trades.csv": _table("id,quantity,status,price,value,payoff(,hedged,[a-z_,]*,memory)?"),
        "book_deltas.csv": _table("factor,delta"),
        "book_gammas.csv": _table("factor_1,factor_2,gamma"),
        "vegas.csv": _table("asset,book,book_se,before,after"),
        "due.csv": _table("id,time,event,amount,level,index"),
        **_LADDER,
    },
    _LADDER,
)

_MULTIRUN = {"multirun.yaml": r"hydra:\n.*osmhedge.*"}
SWEEP = Kind("sweep", {"summary.csv": r"job,.*", "summary_prices.csv": r"job,.*", **_MULTIRUN}, _MULTIRUN)
PROJECT = Kind("init", {}, {})


def replay(page: str) -> Kind:
    summary = {"replay_summary.csv": _table("strategy,pnl,relative_pnl,cost,turnover,largest_position")}
    files = {
        "pnl.csv": _table("date,strategy,pnl"),
        "explanation.csv": _table("strategy,source,asset,pnl"),
        "realised.csv": _table("measure,asset,other,model,realised"),
        page: _PAGE,
    }
    return Kind("replay", files | summary | _figures("replay_pnl replay_prices"), summary)


# Users are told to edit a market, so its pattern has room for nothing that `calibrate` did not write.
_NUMBER, _ESTIMATE = r"-?\d[\d.e-]*", r"\d+\.\d{4,}"
_CURVE = rf"(?:{_NUMBER}|\{{[^\n]*\}})"
_ASSET = (
    rf"- \{{name: [^\n,]*, spot: {_NUMBER}, vol: (?:{_ESTIMATE}|[^\n,]*_vols\.csv), dividend: 0\.0\}}\n"
    rf"|- name: [^\n]*\n  spot: {_NUMBER}\n(?:  (?:vol: [^\n]*_vols\.csv|dividend: {_CURVE}"
    rf"|(?:v0|kappa|theta|eta|rho): {_NUMBER})\n)+"
)
_MARKET = (
    rf"model: \w+\n(?:(?:valuation_date: [\d-]+|rate: {_CURVE})\n)+assets:\n(?:{_ASSET})+"
    rf"(?:correlation:(?: 0\.0)?\n(?:- \[[^\n]*\]\n)*)?"
)


def calibration(market: Path) -> Kind:
    """The results of `calibrate`: the market file, and the files that are named after it."""
    stem, witness = escape(market.stem), {escape(market.name): _MARKET}
    files = {
        f"{stem}_vols.csv": _table("asset,expiry,strike,vol"),
        f"{stem}_fit.csv": _table("asset,expiry,strike,forward,bid,vol,ask,delta,surface(,heston)?"),
        f"{stem}_smiles.html": _PAGE,
    }
    return Kind(f"calibrate {market.name}", files | witness, witness)
