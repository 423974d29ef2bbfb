"""For test_mesh.py, which needs processes with their own devices. Prints JSON."""

import json
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmp

P, D = 13, 50


def sampler(mesh, temperatures=None):
    prior = jaxmp.Gaussian(jnp.zeros(D), 1.0)
    options = {"mesh": mesh, "observable": lambda q: q[0], "batch_size": 3}
    kernel = jaxmp.mpcn(lambda q: -jnp.sum((q[:3] - 1) ** 2), prior, num_proposals=P, **options)
    return jaxmp.parallel_tempering(kernel, num_temperatures=3) if temperatures else kernel


def chain(kernel, num_steps=20, **options):
    lengths = {"num_steps": num_steps, "num_warmup": 5, "adapt": False, "num_chains": 2}
    result = jaxmp.sample(jax.random.key(0), kernel, **lengths, **options)
    return np.column_stack([result.draws[..., 0], result.estimate]).tolist()


def largest_collective(kernel):
    compiled = jax.jit(kernel.step).lower(jax.random.key(0), kernel.init(jnp.zeros(D))).compile()
    results = re.findall(
        r"= (.*?) (?:all-\w+|collective-\w+|reduce-scatter)[\w-]*\(", compiled.as_text()
    )
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return max(int(np.prod(json.loads(f"[{shape}]"))) for shape in shapes)


def devices():
    jax.config.update("jax_num_cpu_devices", 4)
    meshes = [jax.make_mesh(shape, ("a", "b")) for shape in ((1, 1), (2, 1), (2, 2))]
    return {
        "chains": [chain(sampler(mesh)) for mesh in meshes],
        "tempered": chain(sampler(meshes[2], 3)),
        "largest": largest_collective(sampler(meshes[2])),
    }


def processes(port, index, folder):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    kernel = sampler(jax.make_mesh((2,), ("a",)))
    chain(kernel, 15, checkpoint=folder)
    return chain(kernel, checkpoint=folder, progress=True)


if __name__ == "__main__":
    print(json.dumps(processes(*sys.argv[1:]) if sys.argv[1:] else devices()))
