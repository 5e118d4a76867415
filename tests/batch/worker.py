"""One of two processes that share a sweep over loopback: `worker.py rank port folder`."""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.lib import _jax

import jaxwf as wf

ITEMS = np.random.default_rng(5).normal(size=(11, 2, 2))


def information(channel):
    """A stand-in that compiles quickly, as this file's processes compile it several times each."""
    return jnp.log2(1 + (channel**2).sum())


def main(rank, port, folder):
    # By default the coordinator listens on every interface, and gloo on whatever the host's name resolves to.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)

    steps = []
    options = {"checkpoint": folder / "sweep", "chunk_size": 1}
    bits = wf.batch.map(information, ITEMS, progress=lambda done, _: steps.append(done), **options)
    errors = []
    weights = np.full(500, 1.0 + rank)
    for function, items, checkpoint in (
        (information, ITEMS + rank, None),
        (lambda channel: (channel.sum() * weights).max(), ITEMS, None),
        (lambda pair: pair[rank], (ITEMS, -ITEMS), None),
        (lambda channel: {f"name {rank}": channel}, ITEMS, None),
        (information, ITEMS, folder / ("sweep" if rank else "private")),
    ):
        try:
            wf.batch.map(function, items, checkpoint=checkpoint)
        except ValueError as error:
            errors.append(str(error))
    np.savez(folder / f"result{rank}.npz", bits=bits, steps=steps, errors=errors)

    # Alone, on this process's two devices.
    if rank == 0:
        local = wf.batch.map(information, ITEMS, devices=jax.local_devices(), vectorize=True)
        np.testing.assert_allclose(local, bits, rtol=1e-12)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
