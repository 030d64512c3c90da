"""The numerical tolerances that several modules share, each with its reason.

A tolerance that belongs to one algorithm is a named constant at the top of that algorithm's module.
"""

import numpy as np

EPS = float(np.finfo(np.float64).eps)

# Rounding errors. Each is relative to the size of the terms, before they cancel.

#: One matrix product or short sum. A result below this is an exact zero.
PRODUCT_ROUNDING = 64 * EPS
#: A factorisation or a chain of products, which loses up to four digits.
FACTORIZATION_ROUNDING = 1e-12
#: Two routes to the same number, such as a sigma that is stored and one that is computed again.
SAME_VALUE = 1e-9
#: Results of an iterative solver, such as a Riccati solution or an invariant subspace: half the digits.
SOLVER_ROUNDING = 1e-7
#: The asymmetry or negative eigenvalue allowed in a user's covariance, which may have been saved with 9 digits.
COVARIANCE_ROUNDING = 1e-8

# The range of floating point.

#: A floor for a divisor that may be zero. Its square is still a normal number.
TINY = 1e-150
#: Entries below this are set to zero in repeated products, since subnormal numbers are slow to multiply.
UNDERFLOW = 1e-100
#: An iteration whose entries pass this has diverged. One more product would still not overflow.
OVERFLOW = 1e100

# The unit circle, from the widest band to the narrowest.

#: Rounding splits a double eigenvalue by about sqrt(EPS), and leaves some piece of any repeated one near the
#: circle. So a mode whose computed moduli are all below this is stable; above it, look closer.
SURELY_STABLE = 1 - 1e-6
#: Likewise, a computed modulus above this is not that of a simple or double eigenvalue on the circle.
SURELY_UNSTABLE = 1 + 1e-6
#: A simple eigenvalue, or the mean of a split one, is on the circle if its modulus is this close to 1.
ON_UNIT_CIRCLE = 1e-10
#: Below this modulus a Gramian can still be summed to three digits, so a norm is finite, however large.
SUMMABLE = 1 - 1e-13
