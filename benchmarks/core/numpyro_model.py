"""The mixture of experts in NumPyro, with the assignments summed out."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import vbdr


def same_model(num_experts, bound="tilted"):
    """vbdr's model with the priors of `model`."""
    experts = vbdr.NormalGammaExperts(0.0, 0.1, 2.0, 0.5)
    return vbdr.MixtureOfExperts(num_experts, vbdr.SoftmaxGate(bound, 1.0), experts)


def log_likelihood(draw, x, y):
    log_weights = jax.nn.log_softmax(draw["gate_coefficients"] @ x.T, 0)
    normal = dist.Normal(draw["coefficients"] @ x.T, draw["precision"][:, None] ** -0.5)
    return jax.nn.logsumexp(log_weights + normal.log_prob(y), 0)


def model(num_experts, x, y, scale=1.0):
    """Each row counts `scale` times, as those of a minibatch do."""
    zeros = jnp.zeros((num_experts, x.shape[1]))
    precision = numpyro.sample("precision", dist.Gamma(2.0, 0.5).expand([num_experts]).to_event(1))
    spread = (0.1 * precision[:, None]) ** -0.5
    draw = {
        "precision": precision,
        "coefficients": numpyro.sample("coefficients", dist.Normal(zeros, spread).to_event(2)),
        "gate_coefficients": numpyro.sample("gate_coefficients", dist.Normal(zeros, 1).to_event(2)),
    }
    numpyro.factor("rows", scale * log_likelihood(draw, x, y).sum())


def nuts(num_experts, data, num_warmup, num_samples, **options):
    sampler = MCMC(
        NUTS(model, **options), num_warmup=num_warmup, num_samples=num_samples, progress_bar=False
    )
    sampler.run(jax.random.key(0), num_experts, data.x, data.y)
    return sampler.get_samples()


def log_predictive(draws, data):
    each = jax.lax.map(lambda draw: log_likelihood(draw, data.x, data.y), draws)
    return jax.nn.logsumexp(each, 0) - jnp.log(len(each))
