from .fits import fit_error_model as fit_error_model
from .plots.comparison import plot_comparison as plot_comparison
from .plots.estimate import plot_estimate as plot_estimate
from .plots.style import figure as figure
from .sweeps.cases import solved_case as solved_case
from .sweeps.run import sweep as sweep
from .sweeps.storage import load_sweep as load_sweep
