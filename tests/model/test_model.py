"""An experiment is resolved once, into a model with nothing unset."""

import jax
import pytest

import jaxmag as jm
from jaxmag.model import model as model_module
from jaxmag.model.model import misjudged_electronics, resolve
from jaxmag.model.settings import beliefs, checks, paths

OU = jm.preset("ou")


def test_a_belief_follows_the_truth_unless_it_is_set():
    model = resolve(OU.replace({"field.q": 5.0, "filter.field.chi": 7.0, "coil.scale": 2.0}))
    assert type(model.belief) is type(model.truth)
    assert (model.belief.field.q, model.belief.field.chi) == (5.0, 7.0)
    assert (model.truth.field.q, model.truth.field.chi) == (5.0, 1.0)
    assert model.belief.coil.scale == 2.0
    assert misjudged_electronics(model) == []
    wrong = model.with_truth(coil=OU.coil)
    assert misjudged_electronics(wrong) == ["filter.coil.scale"]


def test_it_names_its_axes():
    model = resolve(OU)
    assert model.axes[:3] == (("z",), ("y",), ("z",))
    assert resolve(OU.replace({"control.kind": "none"})).coils == ()


def test_it_can_be_traced():
    def believed_q(q):
        return resolve(OU.replace({"field.q": q})).belief.field.q ** 2

    assert jax.jit(jax.grad(believed_q))(3.0) == 6.0


def test_its_digest_tells_any_setting():
    changes = [{}, {"field.q": 2.0}, {"filter.sensor.kappa_loc": 3.0}, {"run.points": 7}]
    changes += [{"filter.covariance": "all"}, {"readout.latency": 1e-6}]
    digests = [resolve(OU.replace(change)).digest for change in changes]
    assert len(set(digests)) == len(changes)
    assert resolve(jm.preset("ou")).digest == digests[0]


@pytest.mark.parametrize("job", [jm.simulate, jm.predict, jm.time_grid])
def test_a_job_resolves_once(job, short, monkeypatch):
    resolved = []
    resolve_beliefs = beliefs.resolve_beliefs

    def count(experiment):
        resolved.append(experiment)
        return resolve_beliefs(experiment)

    for module in (beliefs, model_module, checks, paths):
        monkeypatch.setattr(module, "resolve_beliefs", count)
    job(short)
    assert len(resolved) == 1
