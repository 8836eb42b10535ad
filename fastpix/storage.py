"""Opening a saved model."""

from fastpix import _checks
from fastpix._files import PathLike
from fastpix.model import archive
from fastpix.model.engine import Engine, Options
from fastpix.model.model import Model
from fastpix.solvers import mkl


def load(path: PathLike, *, solver: str | None = None, threads: int | None = None) -> Model:
    """The model that `Model.save` wrote, without repeating its set-up. Nothing in the file is executed.

    `solver` replaces the saved choice. `threads` limits the cores used, as in every model; it is not saved.
    A truncated, damaged, foreign or newer file raises a ValueError.
    """
    options = Options.checked("auto" if solver is None else solver, None, threads)
    d, saved = archive.read(path)
    if solver is None:
        if saved == "pardiso" and (reason := mkl.missing()):
            _checks.warn(f"{path} was saved with PARDISO, but {reason}. Using solver='auto'", RuntimeWarning)
        else:
            options = options._replace(solver=saved)
    return Model._from_engine(Engine(d, options))
