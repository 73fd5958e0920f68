"""Pictures of plans and timings. Only matplotlib's object interface is used, so no display is."""

from sparsetile.kernels.support.extras import require

require("matplotlib", "plot", "plotting")

from sparsetile.plots.plans import check_panels, plan_figure  # noqa: E402
from sparsetile.plots.residuals import residual_figure  # noqa: E402
from sparsetile.plots.timings import bench_figure  # noqa: E402

__all__ = ["bench_figure", "check_panels", "plan_figure", "residual_figure"]
