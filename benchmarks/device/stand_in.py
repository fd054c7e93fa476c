"""A second CPU device in the place of an accelerator, for rehearsing without one."""

import jax

from vbdr._base import linalg, platform


def install():
    """Call it before JAX starts. It returns the host's device, and the one that stands in.

    Programs then take the accelerator's branches, and the engine takes its route for rows on the
    second device, which becomes the default.
    """
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    host, card = jax.devices()
    jax.config.update("jax_default_device", card)
    platform.CPU_PLATFORMS.clear()
    platform.on_cpu = lambda tree: platform.device_of(tree) == host
    # It is still a CPU, which an accelerator's large batches of factorisations can deadlock.
    linalg.by_platform = lambda on_cpu, _, *arguments: on_cpu(*arguments)
    return host, card
