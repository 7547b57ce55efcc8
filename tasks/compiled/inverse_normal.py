"""The standard normal quantile, vectorised.

With q = 2 u - 1 and w = -log(1 - q^2), the quantile is q times a smooth function of w. The coefficients are
Chebyshev interpolants of that function, highest power first: in w - 3.125 up to w = 6.25, and beyond that in
sqrt(w) - 4.25. The relative error is under 2e-15 for u from 2^-53 to 1 - 2^-53.
"""

import math

from scrflow.tasks.arrays import Floats
from scrflow.tasks.compiled.elementary import log_scaled, polynomial
from scrflow.tasks.compiled.jit import inline
from scrflow.tasks.compiled.lanes import any_lane, fma, where
from scrflow.tasks.compiled.loops import lanes

_CENTRAL_LIMIT = 6.25
_CENTRAL = (
    -2.4859778883625976e-19, 1.5446469966166956e-18, 1.6308302414643676e-17, -1.8226502220974857e-16,
    1.802294111819312e-17, 9.305924110089017e-15, -5.719685401417237e-14, -1.1463578250441528e-13,
    3.723261486142839e-12, -1.8352947601366672e-11, -7.658032451672838e-11, 1.4866496329761175e-09,
    -5.816158205520595e-09, -4.111173388828677e-08, 5.988894594060762e-07, -1.931065035151122e-06,
    -1.963285284708289e-05, 0.0002640820495446731, -0.0010475115694896001, -0.008532899177268245,
    0.3396349587011391, 2.338620710026593,
)  # fmt: skip
_TAIL = (
    -7.186028484972466e-15, 4.952796904382352e-14, -5.751889324126889e-14, -4.587490593082434e-13,
    2.304012685890961e-12, -5.683211233638272e-12, 3.961989952016054e-12, 4.75950856589956e-11,
    -2.662560319956808e-10, 6.550737019986957e-10, -2.626677147719109e-10, -4.339180564764244e-09,
    1.8994134360526704e-08, -4.2625813651472314e-08, 3.623172770398064e-08, 1.319316137284318e-07,
    -7.286964087649346e-07, 2.1074260505717623e-06, -4.541217541153274e-06, 8.212717690534018e-06,
    -1.4421677011401165e-05, 3.108459524292589e-05, -9.110328504556613e-05, 0.0003000631855654598,
    -0.000859691978135686, 0.001007980677914015, 1.4283249772636606, 5.787277866012329,
)  # fmt: skip


@inline
def to_normals(uniforms: Floats, scratch: Floats, out: Floats) -> None:
    """One draw in a thousand is in the tails, so those are mended afterwards."""
    for i in lanes(out.size):
        scratch[i] = -log_scaled(uniforms[i] * (1.0 - uniforms[i]), 2.0)
    for i in lanes(out.size):
        out[i] = fma(2.0, uniforms[i], -1.0) * polynomial(scratch[i] - 3.125, _CENTRAL)
        if any_lane(scratch[i] > _CENTRAL_LIMIT):
            w = scratch[i]
            out[i] = where(
                w > _CENTRAL_LIMIT, fma(2.0, uniforms[i], -1.0) * polynomial(math.sqrt(w) - 4.25, _TAIL), out[i]
            )
