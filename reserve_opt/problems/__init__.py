"""The design questions, as batched pymoo problems."""

from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.cluster_sizes import ClusterSizes
from reserve_opt.problems.release_shape import ReleaseShape
from reserve_opt.problems.reserve_design import ReserveDesign

# The `kind` of a study file.
KINDS: dict[str, type[DesignProblem]] = {
    "cluster-sizes": ClusterSizes,
    "release-shape": ReleaseShape,
    "reserve": ReserveDesign,
}
