"""What is assumed of XLA. A wrong assumption aborts the process, so it is checked without kernels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epidsl_jax import kernels, linear

pytestmark = pytest.mark.skipif(not kernels.on_cpu(), reason="kernels are for CPUs")


def compiled_text(function, *shapes):
    with jax.enable_x64(True):
        return jax.jit(function).lower(*map(np.ones, shapes)).compile().as_text()


def test_what_goes_into_kernels_calls_no_library():
    def largest_allowed(x, matrix, stack):
        return x.sum(), x.max(), matrix @ matrix[0], linear.matmul(stack, stack)

    text = compiled_text(largest_allowed, (4095,), (300, 300), (1, 16, 16))
    assert "kCustom" not in text and "custom-call" not in text


def test_a_kernel_is_marked_and_a_library_call_is_left_alone():
    assert "xla_cpu_small_call" in compiled_text(kernels.as_kernel(jnp.sum), (100,))
    assert "xla_cpu_small_call" not in compiled_text(kernels.as_kernel(jnp.sum), (4096,))
    assert "xla_cpu_small_call" not in compiled_text(kernels.as_kernel(jnp.matmul), (8, 8), (8, 8))
    assert "xla_cpu_small_call" not in compiled_text(kernels.as_kernel(jnp.dot), (4096,), (4096,))


def test_a_kernel_under_vmap_stays_small():
    with jax.enable_x64(True):
        sums = jax.jit(jax.vmap(kernels.as_kernel(jnp.sum)))(np.ones((100, 100)))
    assert (np.asarray(sums) == 100).all()


def test_a_kernel_may_ignore_its_arguments_or_get_constants():
    kernel = kernels.as_kernel(lambda x, fixed, *unused: x + fixed.sum())
    assert jax.jit(lambda x: kernel(x, jnp.ones(3), x, x + 1, x * jnp.ones(0)))(1.0) == 4
