"""Whether a small infection dies out, derived from the model's declaration alone.

`analysis` has the public call. It linearises the model where there is no infection (`linear`), and
hands that to `findings`, or to `eventful` if events matter. Those gather the disease-free state
(`disease_free`), R0 (`reproduction`), the growth rate (`growth`), the endemic equilibria
(`endemic`) and the chance of a minor outbreak (`outbreak`). `result` shows them, under a `headline`
and with `caveats`.
"""

from epidrift.experiments.threshold.analysis import threshold
from epidrift.experiments.threshold.result import Threshold

__all__ = ["Threshold", "threshold"]
