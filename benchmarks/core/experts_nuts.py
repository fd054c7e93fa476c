"""Two experts of each kind in NumPyro, with weak priors and the assignments summed out."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from benchmarks.common import timed
from benchmarks.core.experts_data import coefficients


def log_likelihood(kind, draw, data):
    mean = draw["coefficients"] @ data.x.T
    if kind == "Student":
        expert = dist.StudentT(draw["df"], mean, draw["noise_scale"][:, None])
    elif kind == "heteroscedastic":
        expert = dist.Normal(mean, jnp.exp(draw["log_variance"] @ data.x.T / 2))
    elif kind == "Poisson":
        expert = dist.Poisson(data.extras["exposure"] * jnp.exp(mean), validate_args=False)
    else:
        mean += (draw["effects"][data.extras["groups"]] * data.x[:, :2]).sum(1)
        expert = dist.Normal(mean, draw["noise_scale"][:, None])
    odds = data.x @ draw["gate"]
    return jnp.logaddexp(*(jax.nn.log_sigmoid(jnp.stack([odds, -odds])) + expert.log_prob(data.y)))


def model(kind, data, num_groups):
    normal = lambda *shape: dist.Normal(jnp.zeros(shape), 5).to_event(len(shape))
    scales = dist.HalfNormal(jnp.full(2, 2.0)).to_event(1)
    priors = {"gate": normal(3), "coefficients": normal(2, 3)} | {
        "Student": {"noise_scale": scales, "df": dist.Gamma(2, 0.1)},
        "heteroscedastic": {"log_variance": normal(2, 3)},
        "Poisson": {},
        "mixed effects": {"noise_scale": scales, "spread": scales, "mix": dist.LKJCholesky(2)},
    }[kind]
    draw = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    if kind == "mixed effects":  # centred, which suits groups of ten rows or more
        each = dist.MultivariateNormal(scale_tril=draw["spread"][:, None] * draw["mix"])
        draw["effects"] = numpyro.sample("effects", each.expand([num_groups]).to_event(1))
    numpyro.factor("rows", log_likelihood(kind, draw, data).sum())


def nuts(kind, train, test, num_groups):
    """The held-out log densities, and the seconds without compilation and with it."""
    # Starting at the truth keeps the chain in one labelling, and spares it any search.
    start = {"coefficients": jnp.asarray(coefficients(kind)), "effects": jnp.zeros((num_groups, 2))}

    def run(train):
        kernel = NUTS(model, init_strategy=init_to_value(values=start))
        sampler = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
        sampler.run(jax.random.key(0), kind, train, num_groups)
        return sampler.get_samples()

    program, compiling = timed(lambda: jax.jit(run).lower(train).compile())
    draws, seconds = timed(lambda: program(train))
    each = jax.lax.map(lambda draw: log_likelihood(kind, draw, test), draws)
    return jax.nn.logsumexp(each, 0) - jnp.log(len(each)), seconds, seconds + compiling
