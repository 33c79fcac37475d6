"""Simulation studies, sample sizes and fast fits for count models.

Only the names in `__all__` are public. Each is imported on first use, so that `import countlab` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from countlab.version import VERSION

if TYPE_CHECKING:
    from countlab.api.fitting import fit as fit
    from countlab.api.result import Fit as Fit
    from countlab.api.simulation import simulate as simulate
    from countlab.api.stored import compare as compare
    from countlab.api.stored import load as load
    from countlab.api.study import StudyResults as StudyResults
    from countlab.api.study import load_study as load_study
    from countlab.data import CountData as CountData
    from countlab.data import Design as Design
    from countlab.diagnostics import gelman_rubin as gelman_rubin
    from countlab.errors import ConvergenceWarning as ConvergenceWarning
    from countlab.errors import CountlabWarning as CountlabWarning
    from countlab.errors import InputError as InputError
    from countlab.measures.table import performance as performance
    from countlab.models.interface import Chain as Chain
    from countlab.models.interface import Model as Model
    from countlab.models.interface import Parameter as Parameter
    from countlab.models.interface import Prior as Prior
    from countlab.models.interface import Sampler as Sampler
    from countlab.models.ppl.model import from_numpyro as from_numpyro
    from countlab.models.ppl.model import from_pymc as from_pymc
    from countlab.report.plots import plot_estimates as plot_estimates
    from countlab.report.plots import plot_intervals as plot_intervals
    from countlab.report.plots import plot_performance as plot_performance
    from countlab.runner.config import snakefile as snakefile

__version__ = VERSION

_NAMES = {
    "api.fitting": "fit",
    "api.result": "Fit",
    "api.stored": "compare load",
    "api.simulation": "simulate",
    "api.study": "StudyResults load_study",
    "data": "CountData Design",
    "diagnostics": "gelman_rubin",
    "errors": "ConvergenceWarning CountlabWarning InputError",
    "measures.table": "performance",
    "models.interface": "Chain Model Parameter Prior Sampler",
    "models.ppl.model": "from_numpyro from_pymc",
    "report.plots": "plot_estimates plot_intervals plot_performance",
    "runner.config": "snakefile",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'countlab' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"countlab.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
