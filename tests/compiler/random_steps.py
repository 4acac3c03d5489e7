"""Random step functions, and their comparison between the compiler and JAX.

`python -m tests.compiler.random_steps 5000` compares that many.
"""

import collections
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.signal import convolve2d

from jaxpop.compiler.program import Unsupported
from jaxpop.engine.devices import precision
from tests.compiler.running import compiled

WIDTH = 8
CONSTANTS = np.array(
    [
        [0.3, 2, -0.7, 1, 0.3, 0, 2],
        [0, 1, 0.3, 0, 0, 2, 1],
        [1, 0, 0, -0.7, 2, 0.3, 0],
        [2, np.inf, 0, 1, -0.7, 1, 0.3],
    ]
)


def bits(a):
    return lax.bitcast_convert_type(jnp.nan_to_num(jnp.round(4 * a)) + 0.5, jnp.int64)


def whole(a):
    return jnp.clip(jnp.nan_to_num(3 * a), -50, 50).astype(int)


def sparse(c):
    return np.diag(c[:-1], -1) + np.outer(np.eye(len(c))[0], c)


def literal(a, b, c):
    """As a density-dependent matrix is written: constants and state side by side."""
    rows = sparse(c).tolist()
    rows[0][-1], rows[-1][-1] = a[0] * b[-1], a.sum()
    return jnp.array(rows) @ b


@jax.custom_jvp
def halved_slope(a):
    return a


halved_slope.defjvps(lambda change, value, a: change / 2)

UNARY = """abs arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 floor
    log log2 log10 log1p negative round sign sin sinc sinh sqrt square tan tanh
    copy cumsum cumprod flip sort"""
BINARY = "add subtract multiply divide maximum minimum power fmod mod arctan2 logaddexp hypot"

# Each takes two vectors that vary, and one that is known while tracing.
OPERATIONS = [
    *(lambda a, b, c, name=name: getattr(jnp, name)(a) for name in UNARY.split()),
    *(lambda a, b, c, name=name: getattr(jnp, name)(a, b) for name in BINARY.split()),
    *(lambda a, b, c, name=name: getattr(jnp, name)(c, a) for name in BINARY.split()[:6]),
    lambda a, b, c: a * c + b / c,
    lambda a, b, c: jnp.polyval(b, a) + jnp.hanning(len(c)) * jax.scipy.special.ndtr(a),
    lambda a, b, c: 0 * a + 1 * b - 0,
    lambda a, b, c: a**3 + b**-2,
    lambda a, b, c: lax.rsqrt(a) + lax.erf(b) * lax.erfc(a),
    lambda a, b, c: lax.lgamma(a + 1) + jax.nn.sigmoid(b),
    lambda a, b, c: jax.nn.relu(a - 0.5) + halved_slope(b) * lax.stop_gradient(a),
    lambda a, b, c: lax.clamp(0.3, a, 0.9) + jnp.clip(b, 0.2, 0.7),
    lambda a, b, c: jnp.where(a > b, a, c),
    lambda a, b, c: jnp.where(c > 0.4, a, 0),
    lambda a, b, c: jnp.where((a <= 0.5) & ~(b >= 0.7) | (a == 0) ^ (b != c), a, b),
    lambda a, b, c: jnp.where(jnp.isfinite(a), a, 0) * (b < 1),
    lambda a, b, c: jnp.where((a > 0.3).all() | (b > 1).any(), a, b),
    lambda a, b, c: a + (whole(a) << 2) + (whole(b) >> 1) + whole(a) // 2 + whole(b) % 3,
    lambda a, b, c: a * lax.shift_right_logical(bits(b), np.int64(60)),
    lambda a, b, c: a.astype(jnp.float32).astype(a.dtype) + (b > 0.5),
    lambda a, b, c: a + jnp.nan_to_num(jnp.asarray(300 * c)).astype(jnp.int8),
    lambda a, b, c: a * a.sum() + b.prod(),
    lambda a, b, c: a.max() - b.min() + a.mean() * c,
    lambda a, b, c: jnp.outer(a, b).sum(0) + jnp.outer(a, c).max(1),
    lambda a, b, c: lax.cumsum(a, reverse=True) + jnp.linalg.norm(b),
    lambda a, b, c: (a @ b) * c + (c @ a),
    lambda a, b, c: sparse(c) @ a,
    lambda a, b, c: a @ sparse(c) + np.eye(len(c)) @ b,
    lambda a, b, c: (sparse(c) * a[0]) @ b,
    lambda a, b, c: (sparse(c) * b + jnp.diag(a)) @ (sparse(c).T @ a),
    lambda a, b, c: jnp.einsum("ij,jk,k->i", jnp.outer(a, b), sparse(c), b),
    lambda a, b, c: jnp.einsum("bi,bi->i", jnp.stack([a, b]), jnp.stack([b, c])),
    literal,
    lambda a, b, c: jnp.asarray(sparse(c)).at[0, 1].set(a[0] * jnp.exp(-b.sum())) @ a,
    lambda a, b, c: jnp.array([a[-1], *c[1:-1], 0.0]) * b,
    lambda a, b, c: jnp.stack([c[0], *a[1:]]) + jnp.stack(jnp.unstack(b)[::-1]),
    lambda a, b, c: jnp.concatenate([a[1:], c[:1]]) + jnp.roll(b, 1),
    lambda a, b, c: jnp.pad(a[:-1], (1, 0)) + jnp.pad(b[1:], (0, 1), constant_values=b[0]),
    lambda a, b, c: jnp.tile(a, 2)[::2] + jnp.concatenate(jnp.split(b, [1])[::-1]),
    lambda a, b, c: jnp.stack([a, b]).T.reshape(2, -1)[1] + jnp.arange(len(c)),
    lambda a, b, c: jnp.concatenate([a[:0], b]) + a[:0].sum(),
    lambda a, b, c: a[np.array([2, 0, 0, *range(3, len(c))])],
    lambda a, b, c: a.at[np.arange(len(c)) + 1].get(mode="fill") + jnp.take(b, 1),
    lambda a, b, c: a[whole(b) % len(c)] + b[jnp.argmax(jnp.nan_to_num(a))],
    lambda a, b, c: a.at[0].set(b[1]).at[1:].add(b[:-1]).at[2].multiply(c[0]),
    lambda a, b, c: a.at[np.array([0, 0])].add(b[:2]).at[np.array([1, 9])].set(b[:2]),
    lambda a, b, c: a.at[1].max(b[0]).at[0].min(c[1]).at[-1].subtract(b[1]),
    lambda a, b, c: lax.stop_gradient(a).at[0].apply(jnp.tanh) * b,
    lambda a, b, c: a.at[whole(b[0]) % len(c)].set(c[0]),
    lambda a, b, c: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [9], [2]), [1]),
    lambda a, b, c: lax.dynamic_update_slice(a, lax.dynamic_slice(b, [whole(a[0])], [2]), [0]),
    lambda a, b, c: jnp.convolve(a, np.array([0.2, 0.5, 0.3]), "same") + jnp.diff(b, append=1.0),
    lambda a, b, c: jnp.interp(a, np.arange(len(c)), b),
    lambda a, b, c: jnp.abs(jnp.nan_to_num(a, posinf=1, neginf=1) * 1j + 1) * b,
    lambda a, b, c: jax.checkpoint(lambda a: a * jnp.sin(a))(a) + jax.jit(jnp.cos)(b),
    lambda a, b, c: sum(lax.optimization_barrier((a * c, b))),
    lambda a, b, c: lax.erf_inv(a - 0.5) + jnp.nextafter(lax.stop_gradient(b), 2) * (b > 0.2),
    lambda a, b, c: lax.cummax(a) - lax.cummin(b, reverse=True) + b[jnp.argmin(a)],
    lambda a, b, c: jnp.searchsorted(jnp.sort(a), b) + jnp.searchsorted(np.sort(c), a, "right") * b,
    lambda a, b, c: b[jnp.argsort(a)] + jnp.median(b) + checkpoint_name(a, "kept"),
    lambda a, b, c: lax.platform_dependent(a, tpu=jnp.sin, default=jnp.cos) * b,
    lambda a, b, c: (
        (lambda z: z.real * (z**2).imag)(jnp.exp(1j * jnp.tanh(whole(a) + 0.0)) / (2 + 1j)) * b
    ),
    lambda a, b, c: convolve2d(jnp.outer(a, b), np.array([[0.5, 0], [-1, 2]]), "same")[1],
    lambda a, b, c: lax.cond(a[0] > 0.5, lambda: a * c, lambda: b - 1),
    lambda a, b, c: lax.switch(whole(a[1]), [lambda: a, lambda: b * b, lambda: 0 * a + c]),
    lambda a, b, c: lax.scan(lambda s, u: (s * 0.5 + u, s * u), a[0], b)[1],
    lambda a, b, c: lax.scan(lambda y, u: (y * u + a, None), b, c, reverse=True)[0],
    lambda a, b, c: lax.fori_loop(0, 3, lambda i, y: y.at[i].add(b[i]) * c, a),
    lambda a, b, c: lax.fori_loop(0, whole(b[0]) % 4, lambda i, y: jnp.sin(y) + i, a),
    lambda a, b, c: jax.vmap(
        lambda u: lax.while_loop(lambda y: abs(y) < 3, lambda y: 2 * abs(y) + 0.5, u)
    )(a),
    lambda a, b, c: lax.while_loop(lambda y: jnp.abs(y).sum() < 5, lambda y: 2 * jnp.abs(y) + 1, a),
]


def composed(numbers, size, random):
    """`program(shared, cell)`, which gives a value and a Jacobian product."""
    constants = random.integers(0, len(CONSTANTS), len(numbers))
    picks = [random.integers(0, i + 3, 2) for i in range(len(numbers))]

    def step(p, x):
        values = [p, x[::-1] * p, x]
        for number, constant, (i, j) in zip(numbers, constants, picks, strict=True):
            operands = (values[-1], values[j]) if i % 4 else (values[j], values[-1])
            values.append(_traced_once(number, constant, size)(*operands))
        return values[-1]

    def program(p, cell):  # the direction may vary, or be shared, or be a column of the identity
        along = [cell[1], p, np.eye(size)[1]][direction]
        return step(p, cell[0]), jax.jvp(lambda x: step(p, x), (cell[0],), (along,))[1]

    direction = random.integers(3)
    return program


@functools.cache
def _traced_once(number, constant, size):
    """So that JAX finds the programs of an operation's parts again, which is most of the time."""

    def operation(a, b):
        with np.errstate(all="ignore"):
            return OPERATIONS[number](a, b, CONSTANTS[constant, :size]).astype(a.dtype)

    return jax.jit(operation, inline=True)


def random_program(seed, size):
    random = np.random.default_rng(seed)
    return composed(random.integers(0, len(OPERATIONS), random.integers(1, 5)), size, random)


def inputs(seed, size):
    """Half the cells have an entry that is zero, negative, infinite or NaN."""
    random = np.random.default_rng(seed)
    cells = random.uniform(0.1, 1.3, (2, size, WIDTH))
    cells[0, random.integers(0, size, 4), range(4)] = [0, -0.6, np.inf, np.nan]
    return random.uniform(0.2, 1.2, size), cells


def compare(program, size, seed, width=4, held=16):
    """Beside JAX, one operation at a time, so that XLA's simplifications do not enter."""
    shared, cells = inputs(seed, size)
    with precision("float64"):
        closed = jax.make_jaxpr(program)(shared, cells[..., 0])
        traced = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
        found = np.array(compiled(traced, shared, cells[..., 0], width, held)(shared, cells))
        with jax.disable_jit():
            expected = np.array(
                jax.vmap(traced, (None, -1), -1)(*map(jnp.asarray, (shared, cells)))
            )
    # A difference of large terms keeps only their rounding.
    tolerance = 1e-9 * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(1, keepdims=True)
    with np.errstate(all="ignore"):
        same = (found == expected) | (np.abs(found - expected) <= tolerance + 1e-12)
    same |= np.isnan(found) & np.isnan(expected)
    assert same.all(), f"at {np.argwhere(~same)[0]}: {found[~same][:4]} for {expected[~same][:4]}"


def check(seed):
    """The seed also picks the size, the width, and whether arrays are held or in memory."""
    size, width, held = 7 if seed % 5 == 0 else 3, (4, 1, 2, 8)[seed % 7 % 4], (64, 16, 2)[seed % 3]
    compare(random_program(seed, size), size, seed, width, held)


if __name__ == "__main__":
    first, last = map(int, ["0", *sys.argv[1:]][-2:])
    outcomes = collections.Counter()
    for seed in range(first, last):
        try:
            check(seed)
            outcomes["agree"] += 1
        except Unsupported:
            outcomes["left to XLA"] += 1
        except Exception as error:
            outcomes["fail"] += 1
            print(seed, type(error).__name__, str(error)[:200], flush=True)
        if seed % 250 == 249:
            jax.clear_caches()  # or their code would exhaust the process's mappings
            print(dict(outcomes), flush=True)
    sys.exit(outcomes["fail"] > 0)
