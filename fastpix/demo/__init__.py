"""The six figures of B. Harrach, "An introduction to finite element methods for inverse coefficient problems
in elliptic PDEs", Jahresber. Dtsch. Math.-Ver. (2021), computed with the public API, and a proof that
figure 5 has no third solution.

`experiments` computes, `figures` draws, and `findings` runs both and prints what they show.
"""

from pathlib import Path

from fastpix._base import checks


def run(out: Path) -> None:
    """Write figure1.png .. figure6.png and enclosure.png into the folder `out`, and print the findings."""
    checks.optional("matplotlib", "plot")
    out = Path(out)
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"cannot write the figures into {out}: it exists and is not a folder")
    out.mkdir(parents=True, exist_ok=True)

    from fastpix.demo.findings import report

    report(out)
