import pytest
import torch
from samples import differences

from osmhedge.numerics.seeds import stream
from osmhedge.training.general import regression
from osmhedge.training.optimizers import DampedGaussNewton


def random_regression(paths=300, outputs=2):
    generator = stream(1)
    jets = torch.randn(4, paths, 3, generator=generator, dtype=torch.float64).mT.contiguous()
    jets[0, -1], jets[1:, -1] = 1, 0
    jets[2] *= 0.3
    weight = torch.rand(paths, generator=generator, dtype=torch.float64)
    rows = regression.Rows(jets, weight, 1 + weight[:100], 1.0, 1.0, 1e-14, jets[:, :0])
    hidden = torch.randn(3, 3, generator=generator, dtype=torch.float64)
    design = regression.solve_output(
        rows, hidden, torch.zeros(1, 2 * paths + 100, dtype=torch.float64)
    ).design
    return rows, hidden, torch.randn(outputs, 6, generator=generator, dtype=torch.float64) @ design


@pytest.mark.parametrize("paths", [200, 300], ids=["torch", "kernels"])
def test_the_jacobian_matches_finite_differences(paths):
    rows, hidden, targets = random_regression(paths)
    fit = regression.solve_output(rows, hidden, targets)

    def predictions(flat):
        return regression.solve_output(rows, flat.view(3, 3), targets).design[:3].sum(0)

    regression.jacobian(fit, found := targets.new_empty(3, 3, targets.shape[1]))
    expected = differences(predictions, hidden.view(1, 9))
    torch.testing.assert_close(found.flatten(0, 1).T, expected, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("outputs", [1, 3])
def test_gauss_newton_recovers_the_network_behind_the_labels(outputs):
    rows, hidden, targets = random_regression(outputs=outputs)
    fit = regression.solve_output(rows, hidden + 0.03, targets)
    layers = [torch.nn.Parameter(x.clone()) for x in (fit.hidden, fit.output)]
    optimizer = DampedGaussNewton(layers, damping=1e-3)

    def solved():
        return regression.solve_output(rows, layers[0].detach().clone(), targets)

    assert fit.loss > 1e-6
    for _ in range(15):
        optimizer.linearise(regression.linearised(fit, layers))
        assert optimizer.step(lambda: solved().loss) <= fit.loss
        fit = solved()
    torch.testing.assert_close(fit.hidden, hidden, atol=1e-3, rtol=0)


def test_selection_keeps_the_units_behind_the_labels():
    rows, hidden, targets = random_regression()
    decoys = torch.randn(4, 3, generator=stream(2), dtype=torch.float64)
    assert torch.equal(regression.select(rows, torch.cat([decoys, hidden]), targets, 3), hidden)
