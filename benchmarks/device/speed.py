"""Jobs that time the device. Each compiles up to its first `yield`, and then waits its turn."""

import copy
import resource

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vbdr
from benchmarks.common import held_out, timed, warm_times
from benchmarks.device.kernels import kernels_and_waits
from benchmarks.speed.step import check_same, plain_sweep, product_rate
from vbdr.engine.arguments import checked_rows

WIDTH, EXPERTS = 8, 16
MODEL = vbdr.MixtureOfExperts(EXPERTS)
SAME_SCORE = 0.001  # nats per held-out row
# Rows at a time. Simulating must not set the peak of memory, and the plain sweep must fit in it.
_SIMULATED, _PLAIN = 10**6, 10**7
_LONGEST_SVI = 4.0  # seconds, and a run that takes longer is the last


def _source(width):
    return vbdr.datasets.random_mixture(jax.random.key(0), 8, width - 1)


def simulated(num_rows, width=WIDTH, seed=1):
    """Made on the device, which is quicker than sending the rows to it."""
    size = num_rows if num_rows % _SIMULATED else _SIMULATED

    @jax.jit
    def make(source, keys):
        def piece(key):
            x, y = source.sample(key, size)
            return vbdr.datasets.add_intercept(x), y

        x, y = jax.lax.map(piece, keys)
        return x.reshape(-1, width), y.ravel()

    return vbdr.Data(
        *make(_source(width), jax.random.split(jax.random.key(seed), num_rows // size))
    )


def _test_rows():
    """With the true density's mean log at them."""
    test = simulated(50_000, seed=2)
    return test, float(_source(WIDTH).density(test.x[:, 1:]).log_prob(test.y).mean())


def _peak_memory(data):
    """In bytes. A CPU keeps no count of its own, so there it is the whole process's."""
    counts = data.y.device.memory_stats()
    whole = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return counts["peak_bytes_in_use"] if counts else whole


def ceilings(numbers, size):
    """Bytes a second, read and written, and operations a second."""
    values, scaled = jax.random.normal(jax.random.key(0), (numbers,)), jax.jit(lambda a: 2 * a)
    yield
    seconds = warm_times(lambda: scaled(values))[0]
    yield {"bandwidth": 2 * values.nbytes / seconds, "rate": product_rate(size)}


def _first_state(data):
    """Under a posterior of the right shape. Searching for a start would cost most of the time."""
    few = vbdr.Data(data.x[:1000], data.y[:1000])
    labels = np.eye(EXPERTS)[np.asarray(few.y).argsort().argsort() * EXPERTS // 1000]
    posterior = vbdr.init(MODEL, few, responsibilities=labels).posterior
    return vbdr.init(MODEL, few, posterior=posterior)


def _compiled_step(data, state, block_size):
    """With the state that it gives, whose sums are those of all the rows."""
    step = jax.jit(lambda data, state: vbdr.step(MODEL, data, state, block_size=block_size))
    compiled = step.lower(data, state).compile()
    # The state's ELBO is of a few rows, and would outbid that of all.
    return compiled, compiled(data, state.replace(elbo=jnp.full_like(state.elbo, -jnp.inf)))


def step(num_rows):
    data = simulated(num_rows)
    state, block_size = _first_state(data), checked_rows(MODEL, data).block_size
    (compiled, state), cold = timed(lambda: _compiled_step(data, state, block_size))

    @jax.jit
    def plain(x, y, posterior):
        size = min(num_rows, _PLAIN)
        pieces = x.reshape(-1, size, WIDTH), y.reshape(-1, size)
        sums = jax.lax.map(lambda piece: plain_sweep(*piece, posterior), pieces)
        return jax.tree.map(lambda each: each.sum(0), sums)

    plain = plain.lower(data.x, data.y, state.posterior).compile()
    yield
    sweep = lambda: plain(data.x, data.y, state.posterior)
    check_same(sweep(), state)
    warm, theirs = warm_times(lambda: compiled(data, state), sweep, repeats=3)
    yield {"cold": cold, "warm": warm, "plain": theirs, "kernels": kernels_and_waits(compiled)[0]}


def blocks(num_rows, width, factors):
    """A step with the default block times each factor."""
    data = simulated(num_rows, width)
    state, default = _first_state(data), min(checked_rows(MODEL, data).block_size, num_rows)
    sizes = sorted({int(np.clip(default * factor, 512, num_rows)) for factor in factors})
    steps = {size: _compiled_step(data, state, size) for size in sizes}
    yield
    # Short blocks are added with compensation, so the shortest give the most exact sums.
    exact = float(steps[sizes[0]][1].elbo)
    yield [
        {
            "size": size,
            "default": size == default,
            "warm": warm_times(lambda step=step, moved=moved: step(data, moved), repeats=3)[0],
            "kernels": kernels_and_waits(step)[0],
            "memory": step.memory_analysis().temp_size_in_bytes,
            "drift": abs(float(moved.elbo) - exact) / num_rows,
        }
        for size, (step, moved) in steps.items()
    ]


def fit(num_rows):
    data, (test, truth) = simulated(num_rows), _test_rows()
    call = lambda **options: vbdr.fit(MODEL, data, jax.random.key(0), warn=False, **options)
    # A loose tolerance runs the same programs for a few steps, and so shows what compiling costs.
    (_, first), (result, again) = (timed(lambda: call(tol=1e9)) for _ in range(2))
    held_out(MODEL, result.posterior, test)
    yield
    result, warm = timed(call)
    if warm < 1:
        warm = min(warm, *warm_times(call, repeats=2))
    yield {
        "cold": first - again + warm,
        "warm": warm,
        "steps": int(np.max(result.restarts.num_steps)),
        "converged": bool(result.converged),
        "KL": truth - held_out(MODEL, result.posterior, test),
        "memory": _peak_memory(data),
    }


def svi(num_rows, batch_size):
    """Ever longer runs, until one comes as close to the truth as the KL that the job is sent."""
    from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_median
    from numpyro.optim import optax_to_numpyro

    from benchmarks.core import numpyro_model

    data, (test, truth) = simulated(num_rows), _test_rows()
    size = min(batch_size, num_rows)
    guide = autoguide.AutoNormal(numpyro_model.model, init_loc_fn=init_to_median)
    solver = SVI(numpyro_model.model, guide, optax.adam(lambda count: 0.05), Trace_ELBO())

    @jax.jit
    def loop(state, data, num_steps):
        # The schedule's length is traced, so that one program serves every run.
        rate = lambda count: 0.025 * (1 + jnp.cos(jnp.pi * count / num_steps))
        own = copy.copy(solver)
        own.optim = optax_to_numpyro(optax.adam(rate))

        def update(count, state):
            # The rows are in random order, so a slice is a fair batch, and the cheapest.
            first = count % (num_rows // size) * size
            x, y = (jax.lax.dynamic_slice_in_dim(a, first, size) for a in (data.x, data.y))
            return own.update(state, EXPERTS, x, y, num_rows / size)[0]

        return own.get_params(jax.lax.fori_loop(0, num_steps, update, state))

    @jax.jit
    def score(parameters):
        draws = guide.sample_posterior(jax.random.key(1), parameters, sample_shape=(100,))
        return numpyro_model.log_predictive(draws, test).mean()

    def set_up():
        state = solver.init(jax.random.key(0), EXPERTS, data.x[:size], data.y[:size])
        return state, loop(state, data, 1)

    (state, parameters), compiling = timed(set_up)
    score(parameters)
    target = yield
    for num_steps in (250 * 2**doubling for doubling in range(9)):
        parameters, warm = timed(lambda num_steps=num_steps: loop(state, data, num_steps))
        kl = truth - float(score(parameters))
        if (matched := kl <= target + SAME_SCORE) or warm > _LONGEST_SVI:
            break
    yield {"cold": compiling + warm, "warm": warm, "steps": num_steps, "KL": kl, "matched": matched}
