"""The cases of test_autodiff.py, which runs them in a process of their own."""

import multiprocessing
import operator
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, linprog, rosen_hess

import bundletr as bt

jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
jnp, nn = jax.numpy, torch.nn

both = pytest.mark.parametrize(
    ("jac", "xp"), [("jax", jnp), ("torch", torch)], ids=["jax", "torch"]
)
rng = np.random.default_rng(0)
A, b = rng.normal(size=(30, 4)), rng.normal(size=30)


def least_deviation(matrix, target):
    """By the dual linear program."""
    return -linprog(target, A_eq=matrix.T, b_eq=np.zeros(matrix.shape[1]), bounds=(-1, 1)).fun


def deviation(x, matrix, target):
    return abs(matrix @ x - target).sum()


def settings():
    state = torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()
    made = torch.zeros(1).dtype, jnp.zeros(1).dtype
    return state, made, jax.config.jax_enable_x64, torch.get_rng_state().tolist()


@both
def test_l1_fit_is_solved_in_float64(jac, xp):
    with torch.no_grad():
        before = settings()
        res = bt.minimize(deviation, np.zeros(4), args=(A, b), jac=jac, tol=1e-10)
        assert settings() == before
    assert res.status == bt.Status.OPTIMAL
    assert res.fun == pytest.approx(least_deviation(A, b), rel=1e-10)


@both
def test_float32_constants(jac, xp):
    matrix, target = (xp.asarray(one.astype(np.float32)) for one in (A, b))
    res = bt.minimize(lambda x: deviation(x, matrix, target), np.zeros(4), jac=jac, tol=1e-10)
    best = least_deviation(np.asarray(matrix).astype(float), np.asarray(target).astype(float))
    assert res.status == bt.Status.OPTIMAL
    assert res.fun == pytest.approx(best, rel=1e-10)


def test_torch_modules_and_new_tensors():
    layer = torch.nn.Linear(2, 1)

    def fun(x):
        scaled = torch.zeros(2)
        scaled[:] = x * torch.tensor([0.1, 0.3])
        return layer(scaled)

    slope = bt.Oracle(fun, "torch")([1.0, 2.0])[1]
    assert slope == pytest.approx(layer.weight.double().detach().numpy()[0] * [0.1, 0.3], rel=1e-14)
    assert (layer.weight.dtype, layer.weight.grad) == (torch.float32, None)
    narrow = torch.zeros(2)
    with pytest.raises(TypeError, match="writes into a float32 tensor"):
        bt.minimize(lambda x: narrow.clone().add_(x).sum(), [1, 2], jac="torch")


@pytest.mark.parametrize(
    "inner", [deviation, lambda x, matrix, _: abs(matrix @ x - 1).sum()], ids=["vector", "matrix"]
)
def test_jit_in_float32_before_and_after(inner):
    matrix, target = A.copy(), np.ones(30)
    fun, x = jax.jit(lambda x: inner(x, matrix, target)), jnp.ones(4)
    before = fun(x)
    res = bt.minimize(fun, np.zeros(4), jac="jax", tol=1e-10)
    assert res.fun == pytest.approx(deviation(res.x, A, 1), rel=1e-13)
    assert fun(x) == before
    assert jax.grad(fun)(x).dtype == np.float32


@both
def test_start_where_the_chain_rule_is_wrong(jac, xp):
    relu = jax.nn.relu if jac == "jax" else torch.relu
    res = bt.minimize(lambda x: relu(x + 1 - 1) - relu(-x), [0.0], jac=jac, bounds=(-1, 1))
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, pytest.approx(-1))
    softplus = bt.Oracle(lambda x: relu(x) + xp.log1p(xp.exp(-abs(x))), jac)
    assert softplus([0.0])[1] == pytest.approx(0.5)


@pytest.mark.parametrize(("jac", "xp", "shift"), [("jax", jnp, 0), ("torch", torch, 1e3)])
def test_start_where_the_chain_rule_gives_nan(jac, xp, shift):
    def fun(x):
        return xp.sqrt((((x + shift) - shift) ** 2).sum()) - 2 * x[0] + x @ x

    res = bt.minimize(fun, np.zeros(3), jac=jac)
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, pytest.approx(-0.25, abs=1e-6))


def test_smooth_gradients_are_those_at_x_itself():
    res = bt.minimize(lambda x: 1e6 * ((x - 1e3) ** 2).sum(), [0, 0], jac="torch", method="bfgs")
    assert res.success


def test_an_infinite_slope_at_the_start():
    def objective(x):
        return (x - x.sqrt()).sum()

    with pytest.raises(ValueError, match="entry of size inf"):
        bt.minimize(objective, [0, 0], jac="torch")
    result = bt.minimize(objective, [0, 0], jac="torch", bounds=(0, None))  # it starts inside
    assert result.fun == pytest.approx(-0.5)


@both
def test_multiple_eigenvalue_in_a_matrix(jac, xp):
    def fun(x):
        return xp.linalg.eigvalsh(x + x.T)[-1] + ((x - xp.eye(2)) ** 2).sum()

    res = bt.minimize(fun, np.zeros((2, 2)), jac=jac)
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, pytest.approx(1.5, abs=1e-5))
    assert res.x == pytest.approx(np.eye(2) / 2, abs=1e-2)


def test_bounds_hold_at_every_call():
    seen = []

    def fun(x):
        seen.append(x.tolist())
        return x[0] - x[1] + x[2]

    res = bt.minimize(fun, [0, 1, 2], jac="torch", bounds=[(0, 1), (0, 1), (2, 2)])
    assert res.fun == 1
    assert np.all((np.array(seen) >= [0, 0, 2]) & (np.array(seen) <= [1, 1, 2]))


def test_jax_compiles_for_each_run():
    centre, calls = np.array([1.0, 2.0]), []
    term = bt.Oracle(lambda x, power: calls.append(0) or ((x - centre) ** int(power)).sum(), "jax")
    res = bt.minimize(term, [9, 9], args="4", tol=1e-12)
    assert len(calls) <= 3 < res.nfev
    centre += 1
    assert bt.minimize(term, [9, 9], args="2").x == pytest.approx([2, 3], abs=1e-2)


@both
def test_python_branches_and_constant_pieces(jac, xp):
    res = bt.minimize(lambda x: x[0] - 1 if x[0] > 1 else 0, [5.0], jac=jac)
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, 0)


@both
def test_an_error_propagates(jac, xp):
    error, before = ValueError("mine"), settings()

    def fun(x):
        raise error

    with pytest.raises(ValueError, match="mine") as caught:
        bt.minimize(fun, [1.0], jac=jac)
    assert caught.value is error
    assert settings() == before


@both
def test_mistakes_are_named(jac, xp):
    stop = jax.lax.stop_gradient if jac == "jax" else torch.detach
    for fun, message in [
        (lambda x: (x @ x, 2 * x), "returned 2 items"),
        (lambda x: None, "returned None"),
        (lambda x: x, "expected one number"),
        (lambda x: stop(abs(x - 1).sum()), "changes with x"),
        (lambda x: xp.where(x > 1, xp.sqrt(x - 1), 0.0).sum(), "branch that `where` discards"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            bt.minimize(fun, [0.0, 0.0], jac=jac)
    with pytest.raises(ValueError, match=r"Oracle\(fun, jac\)"):
        bt.minimize(deviation + bt.L1(1), [0.0], jac=jac)


def test_difference_and_checks():
    jac = "torch"
    p, q = bt.Oracle(lambda x: x @ x, jac), bt.Oracle(lambda x: abs(x).sum(), jac)
    assert bt.minimize(p - q, [1, -2]).x == pytest.approx([0.5, -0.5], abs=1e-3)
    assert bt.check_oracle(q + bt.L1(1), [0, 0]).ok
    assert not bt.check_oracle(lambda x: -(x @ x), [0, 0], jac=jac).ok


@both
def test_hessian(jac, xp):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    res = bt.minimize(rosenbrock, [-1.2, 1], jac=jac, hess=jac, method="trust-exact")
    assert res.x == pytest.approx([1, 1], abs=1e-5)
    report = bt.check_kkt(rosenbrock, [1, 1], jac=jac, hess=jac)
    assert report.ok
    assert report.curvature == pytest.approx(np.linalg.eigvalsh(rosen_hess([1.0, 1.0]))[0])


@both
def test_jacobians(jac, xp):
    def residuals(x, matrix, target):
        return matrix @ x.reshape(-1) - target

    given = {"x0": np.zeros((2, 2)), "args": (A, b)}
    res = bt.least_squares(residuals, jac=jac, **given)
    assert res.x.ravel() == pytest.approx(np.linalg.lstsq(A, b)[0], abs=1e-6)
    assert res.jac == pytest.approx(A, rel=1e-14)
    res = bt.minimize(bt.Composite("l1", residuals, jac), method="trust-composite", **given)
    assert res.fun == pytest.approx(least_deviation(A, b))


def test_custom_backward_outside_torch():
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            return torch.from_numpy(A @ x.numpy(force=True))

        @staticmethod
        def backward(context, weights):
            return torch.from_numpy(weights.numpy(force=True) @ A)

    res = bt.least_squares(lambda x: Product.apply(x) - x[0] - 1, np.zeros(4), jac="torch")
    assert res.jac == pytest.approx(A - np.eye(4)[0])


@both
def test_constraints(jac, xp):
    constraints = [
        NonlinearConstraint(xp.linalg.norm, -np.inf, 5, jac=jac),
        {"type": "ineq", "fun": lambda x, top: [top - x[0], 9 - x[1]], "jac": jac, "args": (3,)},
    ]
    res = bt.minimize(lambda x: (-x.sum(), -np.ones(2)), [0, 0], constraints=constraints)
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, pytest.approx(-7, abs=1e-5))
    assert np.concatenate(res.multipliers) == pytest.approx([1.25, -0.25, 0], abs=1e-2)


def test_process_pool_and_checkpoint(tmp_path):
    funs = jnp.max, partial(operator.matmul, np.array([3, 0.5, -2]))
    total = bt.Sum(bt.Oracle(fun, "jax") for fun in funs)
    given = {"x0": [0.5, 0.5, -0.5], "bounds": (-1, 1), "checkpoint": tmp_path / "run.ckpt"}
    assert not bt.minimize(total, maxfev=2, **given).success
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        res = bt.minimize(total, executor=pool, **given)
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, pytest.approx(-4.5))


class PicklingPool(ThreadPoolExecutor):
    def submit(self, *task):
        return super().submit(*pickle.loads(pickle.dumps(task)))


CALLS = []


def counted(x, matrix, target):
    CALLS.append(x)
    return deviation(x, matrix, target)


def test_a_worker_compiles_once():
    total = bt.Oracle(counted, "jax") + bt.Oracle(deviation, "torch")
    with PicklingPool(2) as pool:
        res = bt.minimize(total, np.zeros(4), args=(A, b), executor=pool)
    assert res.fun == pytest.approx(2 * least_deviation(A, b))
    assert len(CALLS) <= 3 < res.nfev


def by_data(layer, x):
    layer.weight.data = x[None]


def by_copy(layer, x):
    with torch.no_grad():
        layer.weight.copy_(x)


def by_item(layer, x):
    layer.weight.data[0] = x


def by_numpy(layer, x):
    layer.weight.detach().numpy()[0] = x.tolist()


def by_foreach(layer, x):
    torch._foreach_copy_([layer.weight.data], [x.detach()[None]])


WRITES = {
    "vector": lambda layer, x: nn.utils.vector_to_parameters(x, layer.parameters()),
    "data": by_data,
    "copy": by_copy,
    "item": by_item,
    "numpy": by_numpy,
    "foreach": by_foreach,
    "data-copy": lambda layer, x: layer.weight.data.copy_(x),
    "detached": lambda layer, x: layer.weight.data.copy_(x.detach()),
    "rounded": lambda layer, x: by_data(layer, x.float()),
    "out": lambda layer, x: torch.mul(x.detach()[None], 1, out=layer.weight.data),
    "state": lambda layer, x: layer.state_dict()["weight"].copy_(x),
    "load": lambda layer, x: layer.load_state_dict({"weight": x[None]}),
    "assign": lambda layer, x: layer.load_state_dict({"weight": x[None]}, assign=True),
    "parameter": lambda layer, x: setattr(layer, "weight", nn.Parameter(x[None].clone())),
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("penalty", [0, 0.5])  # with one, the slope is wrong without being 0
def test_weights_that_are_written_past_autograd(write, dtype, penalty):
    layer = nn.Linear(4, 1, bias=False, dtype=dtype)
    inputs, target = torch.tensor(A, dtype=dtype), torch.tensor(b, dtype=dtype)

    def loss(x):
        WRITES[write](layer, x)
        return (layer(inputs)[:, 0] - target).abs().sum() + penalty * x.abs().sum()

    # load_state_dict turns any error into a RuntimeError
    with pytest.raises((TypeError, ValueError, RuntimeError), match="functional_call"):
        bt.minimize(loss, np.zeros(4), jac="torch")


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("of_inputs", "of_target"), [(1, 1e5), (1, 1e-5), (1e3, 1), (1e-3, 1)])
def test_written_weights_in_other_units(power, of_inputs, of_target):
    layer = nn.Linear(4, 1, bias=False)
    inputs, target = torch.tensor(of_inputs * A).float(), torch.tensor(of_target * b).float()

    def loss(x):
        WRITES["detached"](layer, x)
        return ((layer(inputs)[:, 0] - target).abs() ** power).sum() + 1e-6 * x @ x

    with pytest.raises(ValueError, match="functional_call"):
        bt.minimize(loss, np.zeros(4), jac="torch")


def test_weights_by_functional_call():
    layer, inputs, target = nn.Linear(4, 1), torch.tensor(A).float(), torch.tensor(b)

    def loss(x):
        weights = {"weight": x[None, :4], "bias": x[4:]}
        return (torch.func.functional_call(layer, weights, inputs)[:, 0] - target).abs().sum()

    res = bt.minimize(loss, np.zeros(5), jac="torch")
    best = least_deviation(np.c_[inputs.numpy(), np.ones(30)], b)
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, pytest.approx(best))


def test_written_weights_in_residuals():
    layer = nn.Linear(4, 1, bias=False)

    def residuals(x):
        WRITES["vector"](layer, x)
        return torch.cat([layer(torch.tensor(A))[:, 0] - torch.tensor(b), x])

    with pytest.raises(ValueError, match="functional_call"):
        bt.least_squares(residuals, np.zeros(4), jac="torch")


def test_harmless_writes_are_let_through():
    """The signs are a maximizer, so no derivative is lost with them."""
    signs, layer = torch.zeros(30, dtype=torch.float64), nn.Linear(4, 30)
    layer.load_state_dict({"weight": torch.tensor(A), "bias": torch.tensor(-b)})

    def loss(x):
        residuals = layer.double()(x)
        with torch.no_grad():
            signs.copy_(residuals.sign())
        return signs @ residuals

    res = bt.minimize(loss, np.zeros(4), jac="torch")
    best = least_deviation(np.float32(A).astype(float), np.float32(b).astype(float))
    assert (res.status, res.fun) == (bt.Status.OPTIMAL, pytest.approx(best))


def test_sparse_tensors_and_vmap():
    matrix = torch.tensor(A).to_sparse()
    term = bt.Oracle(lambda x: torch.vmap(torch.square)(matrix @ x).sum(), "torch")
    assert term(np.ones(4))[1] == pytest.approx(2 * A.T @ A.sum(axis=1))


class CustomLinear(nn.Linear):
    class Product(torch.autograd.Function):
        @staticmethod
        def forward(context, x, weight):
            context.save_for_backward(weight)
            return x @ weight.T

        @staticmethod
        def backward(context, outer):
            return outer @ context.saved_tensors[0], None

    def forward(self, x):
        return self.Product.apply(x, self.weight)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.LSTM(4, 2),
        lambda: nn.GRU(4, 2),
        lambda: torch.jit.script(nn.Linear(4, 2)),
        lambda: torch.jit.script(nn.Conv1d(1, 1, 2)),
        lambda: torch.jit.script(nn.LayerNorm(4)),
        lambda: CustomLinear(4, 2),
    ],
    ids=["lstm", "gru", "script", "script-conv", "script-norm", "backward"],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_float32_that_cannot_be_widened(make):
    module, x = make(), np.array([0.3, -1, 2, 0.5])
    term = bt.Oracle(lambda x: module(x[None])[0].exp().sum(), "torch")
    with pytest.raises(TypeError, match=r"Call \.double\(\)"):
        term(x)
    module.double()
    secants = [(term(x + step)[0] - term(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert term(x)[1] == pytest.approx(secants, abs=1e-6)


def test_jax_without_jit_sees_numbers():
    seen = []

    def fun(x):
        seen.append(x)
        return deviation(x, A, b)

    with jax.disable_jit():
        res = bt.minimize(fun, np.zeros(4), jac="jax")
        fit = bt.least_squares(lambda x: A @ x - b, np.zeros(4), jac="jax")
    assert res.fun == pytest.approx(least_deviation(A, b))
    assert len(seen) >= res.nfev
    assert fit.x == pytest.approx(np.linalg.lstsq(A, b)[0], abs=1e-6)


@both
def test_an_array_as_the_args_of_a_constraint(jac, xp):
    below = {"type": "ineq", "fun": lambda x, top, k: top - k * x, "args": np.array([3.0, 2])}
    res = bt.minimize(lambda x: (-x[0], [-1]), [0], constraints=below | {"jac": jac})
    assert res.x == pytest.approx([1.5])
