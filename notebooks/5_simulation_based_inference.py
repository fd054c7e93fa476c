# %% [markdown]
# # Inference from simulations
#
# A simulator turns parameters θ into data x, but seldom has a likelihood that can be written down.
# So we draw θ from its prior, simulate x, and fit p(θ | x) to those pairs. That one fit gives the
# posterior for any data that we may observe.
#
# Here the simulator is an epidemic in a town of 1,000 people. Its parameters are the daily rate of
# infection, the daily rate of recovery, and the share of cases that are reported. The data are the
# reported cases in each of ten weeks.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import vbdr

names, low, high = ["infection", "recovery", "reported"], [0.2, 0.05, 0.1], [0.8, 0.2, 0.9]
generator, key = np.random.default_rng(0), jax.random.key(0)


def from_prior(rows):
    return generator.uniform(low, high, (rows, 3))


def simulate(theta):
    rows = len(theta)
    infection, recovery, reported = theta.T
    susceptible, ill, cases = np.full(rows, 990), np.full(rows, 10), np.zeros((rows, 10), int)
    for day in range(70):
        new = generator.binomial(susceptible, 1 - np.exp(-infection * ill / 1000))
        susceptible, ill = susceptible - new, ill + new - generator.binomial(ill, recovery)
        cases[:, day // 7] += generator.binomial(new, reported)
    return cases


# %% [markdown]
# ## Fit
#
# The simulated data are x, and the parameters are y. `support` is the prior's box, so that no draw
# from the posterior can leave it. Nothing needs scaling.

# %%
model = vbdr.NeuralMixture(support=(low, high))
all_theta = from_prior(4000)
all_cases = simulate(all_theta)
posterior = vbdr.fit(model, vbdr.Data(all_cases, all_theta), key).posterior

# %% [markdown]
# ## One observation
#
# The diagonal shows each parameter's density, and the other panels each pair's. The contours hold
# 50% and 90% of the mass, and the cross is the truth. The cases fix the speed of growth, which is
# infection less recovery, far better than either rate alone.

# %%
theta = from_prior(500)
cases = simulate(theta)
dist = vbdr.predict(model, posterior, cases)
vbdr.plot.corner(dist[0], theta[0], names)
plt.show()

# %% [markdown]
# If another study gave us the rate of recovery, we could condition on it. That needs no new fit.

# %%
known = dist[0].condition([1], theta[0, 1:2])
for label, infection in (("before", dist[0].marginal(0)), ("after", known.marginal(0))):
    print(f"90% interval for the rate of infection, {label}:", np.round(infection.interval(0.9), 3))

# %% [markdown]
# ## Can the posterior be trusted?
#
# We know the parameters behind the 500 new simulations. A region that claims 90% of the posterior
# should hold the truth in 90% of them, and likewise at every level. The grey band shows how far
# chance alone moves a curve of 500 rows, and a curve below it means overconfidence. Here the
# regions for all three parameters at once are a little too small.

# %%
vbdr.plot.coverage(dist, theta, key, num_draws=200)
plt.show()

# %% [markdown]
# ## Simulating in rounds
#
# If only the first observation matters, most of those simulations were wasted, since they made
# quite different epidemics. So we draw further parameters from the prior, cut down to where the
# posterior has its mass, and fit again to all the rows. No correction is needed, because inside
# that region the new parameters still follow the prior. The result serves this observation alone.

# %%
focused = dist[0]
for own in jax.random.split(key, 2):
    more = np.asarray(vbdr.sample_truncated_prior((low, high), focused, own, 2000))
    all_theta, all_cases = np.r_[all_theta, more], np.r_[all_cases, simulate(more)]
    data = vbdr.Data(all_cases, all_theta)
    posterior = vbdr.fit(model, data, own, posterior=posterior).posterior
    focused = vbdr.predict(model, posterior, cases[:1])[0]
print("Standard deviations before:", dist[0].std().round(4), "and after:", focused.std().round(4))
vbdr.plot.corner(focused, theta[0], names)
plt.show()
