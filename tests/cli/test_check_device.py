"""`jaxwf check-device` passes on a sound device, and fails on one with a fault."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxwf as wf
from jaxwf._runtime import arrays
from jaxwf._runtime.compat import enable_x64
from jaxwf.cli.device_check import command, device, quadrature, rates, schedule, speed
from jaxwf.cli.device_check.known_channels import coupled_qam, four_pams
from jaxwf.cli.device_check.report import Report
from jaxwf.cli.device_check.results import Comparison, Outcome
from jaxwf.information.lmmse import estimator as lmmse
from jaxwf.information.vector import derivatives, loops, plan
from jaxwf.information.vector.alphabet import Half, real_model
from jaxwf.information.vector.kernels import bitwise, factored, pruned

RECEIVERS = "joint", "bitwise", "linear"


def failures(comparisons):
    return [comparison.quantity for comparison in comparisons if comparison.share > 1]


# The reference


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_quadrature_agrees_with_the_scalar_rates_on_parallel_streams(receiver):
    channel, inputs = np.diag([2.5, 0.8]), (wf.pam(4), wf.pam(2))
    bits, _ = quadrature.rate_and_gradient(channel, inputs, receiver)
    assert bits == pytest.approx(float(wf.achievable_rate(channel, inputs, receiver)), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "receiver"), [(four_pams, "joint"), *((coupled_qam, name) for name in RECEIVERS)]
)
def test_quadrature_is_as_accurate_as_it_claims(monkeypatch, channels, receiver):
    known = channels(receiver, rates.DECIBELS)
    monkeypatch.setattr(quadrature, "_ORDER", 3 * quadrature._ORDER)
    monkeypatch.setattr(quadrature, "_STEP", 2 * quadrature._STEP)
    finer = channels.__wrapped__(receiver, rates.DECIBELS)
    assert abs(known.bits - finer.bits).max() < quadrature.RATE_ACCURACY
    assert 0 < rates.norms(known.gradients - finer.gradients).max() < quadrature.GRADIENT_ACCURACY


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("channels", [coupled_qam, four_pams])
def test_the_channels_reach_every_kernel(channels, precision):
    known, dtype = channels("joint", rates.DECIBELS), np.dtype(precision)
    is_complex = np.iscomplexobj(known.channels)
    alphabet, embedding, _ = real_model(known.inputs, "complex" if is_complex else "real", dtype)
    real = known.channels @ embedding
    real = 2**0.5 * np.concatenate([real.real, real.imag], 1) if is_complex else real.real
    halves = [Half.of(half, dtype) for half in alphabet]
    plans = jax.jit(jax.vmap(lambda g: plan.make_plan(g, alphabet, *halves, rates.SAMPLES)))(
        real.astype(dtype)
    )
    reached = set(zip(plans.kernel.tolist(), (plans.noise_deviation > 1).tolist(), strict=True))
    assert reached >= {(plan.LOW_SNR, False), (plan.FACTORED, False), (plan.PRUNED, True)}
    if channels is four_pams:  # a weak mode is pruned without importance sampling
        assert (plan.PRUNED, False) in reached


# The tolerances


def exact(known):
    return rates.Estimates(known.bits, known.gradients, *np.zeros((2, len(known.bits))))


@pytest.mark.parametrize("field", rates.Estimates._fields)
def test_a_nan_in_one_channel_fails(field):
    known = four_pams("joint", rates.DECIBELS)
    spoilt = getattr(exact(known), field).copy()
    spoilt[6] = np.nan
    assert Outcome.of("", "", rates.compare(known, exact(known), "float64")).status == "passed"
    comparisons = rates.compare(known, exact(known)._replace(**{field: spoilt}), "float64")
    assert Outcome.of("", "", comparisons).status == "failed"
    assert failures(comparisons) == [f"{'rate' if 'bits' in field else 'gradient'} at 5 dB"]


def test_a_large_standard_error_excuses_nothing():
    known = four_pams("joint", rates.DECIBELS)
    noisy = exact(known)._replace(bits=known.bits + 0.02, bits_stderr=np.ones_like(known.bits))
    assert len(failures(rates.compare(known, noisy, "float32"))) == 1


# Faults in the device


@pytest.fixture
def inject(monkeypatch):
    """Replaces an attribute. JAX's caches would hide the change, and then keep it for later tests."""

    def replace(*arguments):
        monkeypatch.setattr(*arguments)
        jax.clear_caches()

    yield replace
    jax.clear_caches()


def in_tf32(product):
    """`product` with float32 operands rounded to 10 bits of mantissa, as a GPU's tensor cores round them."""

    def rounded(x):
        if isinstance(x, str) or x.dtype not in (np.float32, np.complex64):
            return x
        if x.dtype == np.complex64:
            return lax.complex(rounded(x.real), rounded(x.imag))
        return lax.reduce_precision(x, exponent_bits=8, mantissa_bits=10)

    return lambda *operands: product(*map(rounded, operands))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "product", "receiver"),
    [
        (factored, "matmul", "joint"),
        (pruned, "matmul", "joint"),
        (bitwise, "matmul", "bitwise"),
        (lmmse, "einsum", "linear"),
    ],
    ids=["factored", "pruned", "bitwise", "linear"],
)
def test_tf32_products_in_any_one_kernel_fail(inject, module, product, receiver):
    inject(module, product, in_tf32(getattr(arrays, product)))
    check = command._rate_check(lambda: coupled_qam(receiver, rates.DECIBELS))
    assert not failures(check("float64"))
    with enable_x64(False):
        assert failures(check("float32"))


@pytest.mark.slow
def test_a_gradient_that_is_off_by_a_ten_thousandth_fails(inject):
    inject(derivatives, "einsum", lambda *operands: 1.0001 * arrays.einsum(*operands))
    known = coupled_qam("joint", rates.DECIBELS)
    (failure,) = failures(rates.compare(known, rates.estimate(known), "float64"))
    assert failure.startswith("gradient")


@pytest.mark.slow
def test_a_wrong_coupling_between_the_halves_fails(inject):
    inject(
        factored, "_coupling", lambda *given, true=factored._coupling, **named: 1.01 * true(*given, **named)
    )
    known = coupled_qam("joint", rates.DECIBELS)
    assert len(failures(rates.compare(known, rates.estimate(known), "float64"))) == 2


@pytest.fixture
def as_on_a_gpu(inject):
    """A GPU's block sizes and parallel scans, on the CPU."""
    inject(
        loops,
        "fitted_array_size",
        lambda _, *rest, fit=loops.fitted_array_size: fit(loops.GPU_ARRAY_SIZE, *rest),
    )
    inject(lmmse, "_CPU_ARRAY_SIZE", loops.GPU_ARRAY_SIZE)
    inject(lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))


@pytest.mark.slow
def test_a_wrong_parallel_scan_fails(as_on_a_gpu, inject):
    def with_one_stale_slot(*arguments, scan=lax.associative_scan, **named):
        return jax.tree.map(lambda x: x.at[500].set(x[499]), scan(*arguments, **named))

    inject(lax, "associative_scan", with_one_stale_slot)
    assert failures(schedule.compare("float64"))


@pytest.mark.slow
def test_one_wrong_channel_in_the_timed_batch_fails(monkeypatch):
    def spoilt(*arguments, ours=speed._ours):
        bits, gradients = ours(*arguments)
        return bits.at[-1].set(jnp.nan), gradients

    monkeypatch.setattr(speed, "_ours", spoilt)
    assert failures(speed.measure("float64", quick=True)[1]) == ["rate at 5 dB", "rate at 17 dB"]


# Sizing


@pytest.mark.slow
@pytest.mark.parametrize("contender", [speed._ours, speed._plain], ids=["jaxwf", "plain"])
def test_the_largest_batch_fits_a_small_card(as_on_a_gpu, monkeypatch, contender):
    memory = {"bytes_limit": 10**9, "bytes_in_use": 2 * 10**8}
    monkeypatch.setattr(
        device, "default", lambda: SimpleNamespace(platform="gpu", memory_stats=lambda: memory)
    )
    program, _ = speed._compile(contender, coupled_qam("joint", (5,)), speed._LARGEST_BATCH)
    assert 2e7 < program.memory_analysis().temp_size_in_bytes < device.scratch_bytes() == 2e8


@pytest.mark.parametrize(("seconds", "size"), [(30, 64), (0.1, 512), (1e-5, 16384)])
def test_the_batch_follows_the_speed_of_the_device(monkeypatch, seconds, size):
    monkeypatch.setattr(speed, "_compile", lambda *_: (None, 0))
    monkeypatch.setattr(speed, "_run", lambda *_: (None, seconds))
    assert speed._batch_size(None) == size


def test_jax_starts_without_taking_the_memory_of_the_card():
    code = (
        "import os, sys; from jaxwf.cli import device_check; device_check.prepare_process(); "
        "assert 'jax' not in sys.modules and os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'] == 'false'"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("XLA_PYTHON")}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)


# The command


def with_checks(monkeypatch, **checks):
    monkeypatch.setattr(command, "_checks", lambda *_: checks)


def sound(precision):
    assert jnp.zeros(()).dtype == precision
    return [Comparison("rate", 1.0, 2.0)]


def test_an_error_above_its_tolerance_sets_the_exit_status(jaxwf, monkeypatch):
    with_checks(monkeypatch, wrong=lambda _: [Comparison("rate", 1.0, 2.0), Comparison("gradient", 0.3, 0.2)])
    run = jaxwf("check-device")
    assert run.status == 1 and "2 failed" in run.out
    assert "| wrong | float32   | **FAILED** | gradient   | 3.0e-01 | 2.0e-01   |" in run.out


def test_a_check_that_raises_is_a_row_without_its_paths(jaxwf, monkeypatch):
    def broken(_):
        raise RuntimeError("RESOURCE_EXHAUSTED: out of memory in /home/ada/kernel.ptx")

    with_checks(monkeypatch, broken=broken, sound=sound)
    run = jaxwf("check-device --json")
    report = json.loads(run.out)
    assert run.status == 1 and not report["passed"]
    assert [check["status"] for check in report["checks"]] == ["failed", "failed", "passed", "passed"]
    assert "raised RuntimeError: RESOURCE_EXHAUSTED" in report["markdown"]
    assert "/home/ada" in run.err and "/home/ada" not in run.out and "Traceback" not in run.err


def test_a_device_without_float64_is_checked_in_float32(jaxwf, monkeypatch):
    with_checks(monkeypatch, sound=sound)
    monkeypatch.setattr(device, "enable_x64", lambda _: enable_x64(False))
    checks = jaxwf("check-device --json").json["checks"]
    assert [(c["precision"], c["status"]) for c in checks] == [("float64", "skipped"), ("float32", "passed")]


def test_only_a_report_from_a_cpu_says_that_there_is_no_gpu():
    cpu = device.description() | {"platform": "cpu"}
    gpu = cpu | {
        "platform": "gpu",
        "kind": "Tesla T4",
        "count": 2,
        "runtime": "cuda 12090",
        "memory_bytes": 12e9,
    }
    on_cpu, on_gpu = (Report(description, [], [], False, 1).markdown() for description in (cpu, gpu))
    assert "found no GPU" in on_cpu and "jax[cuda13]" in on_cpu
    assert "found no GPU" not in on_gpu and "Tesla T4, one of 2, cuda 12090, 12.0 GB" in on_gpu


def in_a_new_process(folder, *flags, **environment):
    line = [sys.executable, "-m", "jaxwf", "check-device", *flags]
    return subprocess.run(line, capture_output=True, text=True, env=os.environ | environment, cwd=folder)


@pytest.mark.slow
def test_a_back_end_that_does_not_start_is_a_row(tmp_path):
    done = in_a_new_process(tmp_path, JAX_PLATFORMS="absent")
    assert done.returncode == 1 and "| Starting JAX" in done.stdout and "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_quick_check_passes_and_leaves_nothing_behind(tmp_path):
    caches = {name: str(tmp_path) for name in ("XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR")}
    done = in_a_new_process(tmp_path, "--quick", **caches)
    assert done.returncode == 0 and "--quick: 6 passed" in done.stdout, done.stdout + done.stderr
    assert done.stdout.isascii() and not any(
        word.startswith("/") for word in done.stdout.split() if word != "/"
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_every_check_passes_with_a_gpus_blocks_and_scans(as_on_a_gpu, jaxwf, monkeypatch):
    """The notebook's test runs the same checks with a CPU's."""
    monkeypatch.setattr("jaxwf.information.vector.native.call.moments", None)  # it must not be called
    report = jaxwf("check-device --json").json
    assert list(report) == ["passed", "seconds", "device", "checks", "timings", "markdown"]
    assert [check["status"] for check in report["checks"]] == ["passed"] * 12
    assert len(report["timings"]) == 8
    for timing in report["timings"]:  # the baseline computes the same quantity, with more variance
        assert 0 < timing["rms_error_bits"] < (0.005 if timing["contender"] == "jaxwf" else 0.05)
