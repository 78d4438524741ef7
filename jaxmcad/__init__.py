"""Device activity detection for massive random access, by maximum likelihood on sample covariances.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from jaxmcad.analysis.channels import estimate_channels
from jaxmcad.analysis.fit import Fit, check_fit
from jaxmcad.baselines.clustered_descent import ClusteredDescent
from jaxmcad.baselines.least_squares import LeastSquares
from jaxmcad.baselines.matching_pursuit import MatchingPursuit
from jaxmcad.baselines.message_passing import MessagePassing
from jaxmcad.baselines.non_cooperative import NonCooperative
from jaxmcad.bayes.gibbs import Gibbs
from jaxmcad.bayes.method import Posterior
from jaxmcad.bayes.posterior import posterior
from jaxmcad.bayes.propagation import ExpectationPropagation
from jaxmcad.detector import Detection, Observation
from jaxmcad.detectors.detect import detect
from jaxmcad.files.problem_file import load, save
from jaxmcad.likelihood.decisions import decide
from jaxmcad.likelihood.objective import kkt_residual, objective
from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.plots.error_curves import plot_errors
from jaxmcad.plots.figures import plot_history, plot_network, plot_sweep
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem
from jaxmcad.scenarios.cell_free import CellFree
from jaxmcad.scenarios.cellular import Scenario
from jaxmcad.scenarios.channel import sample_received
from jaxmcad.scenarios.single_cell import SingleCell
from jaxmcad.scenarios.trial import Trial
from jaxmcad.solvers.active_set import ActiveSet
from jaxmcad.solvers.bandit_descent import BanditDescent
from jaxmcad.solvers.coordinate_descent import CoordinateDescent
from jaxmcad.solvers.fisher_scoring import FisherScoring
from jaxmcad.solvers.noise import estimate_noise
from jaxmcad.solvers.projected_optax import ProjectedOptax
from jaxmcad.solvers.solution import Solution
from jaxmcad.solvers.solve import solve
from jaxmcad.studies.monte_carlo import monte_carlo
from jaxmcad.studies.storage.study_file import load_study, save_study
from jaxmcad.studies.study import Study
from jaxmcad.theory.genie import Genie
from jaxmcad.theory.identifiability import is_identifiable
from jaxmcad.theory.information import fisher_information
from jaxmcad.theory.limiting_law import Asymptotic, predict_estimates
from jaxmcad.version import __version__

__all__ = [
    "ActiveSet",
    "Asymptotic",
    "BanditDescent",
    "CellFree",
    "ClusteredDescent",
    "CoordinateDescent",
    "Detection",
    "ErrorCurve",
    "ExpectationPropagation",
    "FisherScoring",
    "Fit",
    "Genie",
    "Gibbs",
    "LeastSquares",
    "MatchingPursuit",
    "MessagePassing",
    "NonCooperative",
    "Observation",
    "Posterior",
    "PowerPrior",
    "Problem",
    "ProjectedOptax",
    "Scenario",
    "SingleCell",
    "Solution",
    "Study",
    "Trial",
    "__version__",
    "check_fit",
    "decide",
    "detect",
    "estimate_channels",
    "estimate_noise",
    "fisher_information",
    "is_identifiable",
    "kkt_residual",
    "load",
    "load_study",
    "monte_carlo",
    "objective",
    "plot_errors",
    "plot_history",
    "plot_network",
    "plot_sweep",
    "posterior",
    "predict_estimates",
    "sample_received",
    "save",
    "save_study",
    "solve",
]
