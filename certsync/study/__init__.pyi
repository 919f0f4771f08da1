from .cases import solved_case as solved_case
from .comparison_plot import plot_comparison as plot_comparison
from .estimate_plot import plot_estimate as plot_estimate
from .fits import fit_error_model as fit_error_model
from .plots import figure as figure
from .storage import load_sweep as load_sweep
from .sweeps import sweep as sweep
