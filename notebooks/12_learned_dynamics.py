# %% [markdown]
# # A learned model of dynamics
#
# A fitted density is a pure JAX function, so it can sit inside a larger program. Here we learn how
# a noisy pendulum moves in one time step, roll that model forward under `lax.scan`, and
# differentiate the rollout to choose the torques that steer it.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import vbdr

keys, HORIZON, PATHS = jax.random.split(jax.random.key(0), 5), 25, 32


def true_step(key, state, torque):
    """The state is the angle and the speed. The noise grows with the speed."""
    angle, speed = state.T
    noise = jax.random.normal(key, state.shape).T
    push = 0.1 * (torque - 3 * jnp.sin(angle) - 0.3 * speed)
    speed = speed + push + (0.02 + 0.02 * jnp.abs(speed)) * noise[0]
    return jnp.stack([angle + 0.1 * speed + 0.005 * noise[1], speed], 1)


# %% [markdown]
# x is a state and a torque, and y is the change of state that followed. A smaller model than the
# default is enough for this, and is quicker to call many times.

# %%
x = jax.random.uniform(keys[0], (3000, 3), minval=-3, maxval=3)
change = true_step(keys[1], x[:, :2], x[:, 2]) - x[:, :2]
model = vbdr.NeuralMixture(num_experts=2, num_members=2, depth=2)
posterior = vbdr.fit(model, vbdr.Data(x, change), keys[2]).posterior


def learned_step(key, state, torque):
    inputs = jnp.column_stack([state, jnp.full(len(state), torque)])
    return state + vbdr.predict(model, posterior, inputs).sample(key)


def angles(step, torques, key):
    """Several paths from rest, `[HORIZON, PATHS]`."""

    def advance(state, now):
        state = step(now[0], state, now[1])
        return state, state[:, 0]

    steps = jax.random.split(key, HORIZON), torques
    return jax.lax.scan(advance, jnp.zeros((PATHS, 2)), steps)[1]


# %% [markdown]
# ## Plan by gradient descent
#
# We want to raise the pendulum to an angle of 1 and hold it there, with little effort. The gradient
# passes through every draw of every step, and never touches the true simulator.


# %%
def cost(torques, key):
    miss = angles(learned_step, torques, key)[-10:] - 1
    return (miss**2).mean() + 0.002 * (torques**2).mean()


optimizer = optax.adam(0.1)


@jax.jit
def improve(torques, state, key):
    change, state = optimizer.update(jax.grad(cost)(torques, key), state)
    return jnp.clip(torques + change, -3, 3), state  # the range that the model has seen


torques = jnp.zeros(HORIZON)
state = optimizer.init(torques)
for key in jax.random.split(keys[3], 150):
    torques, state = improve(torques, state, key)

# %% [markdown]
# The plan works on the true pendulum too, and the learned model foresaw its spread.

# %%
_, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
axes[0].plot(torques)
axes[0].set(title="Planned torque", xlabel="step")
for ax, step, title in zip(axes[1:], (learned_step, true_step), ("Learned", "True"), strict=True):
    ax.plot(angles(step, torques, keys[4]), color="C0", alpha=0.3, linewidth=1)
    ax.axhline(1, color="#d95f02")
    ax.set(title=f"{title} paths", xlabel="step", ylabel="angle", ylim=(-0.2, 1.4))
plt.show()
