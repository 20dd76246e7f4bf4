"""From users' shapes to the families' layout, and the audit's power and false alarms."""

import pytest
import torch
import torch.distributions as td
from hypothesis import given
from hypothesis import strategies as st

from torch_rs.errors import NoDensity
from torch_rs.readers.audit import audit
from torch_rs.readers.parameters import Reader
from torch_rs.readers.wrapper_laws import law_of


@given(st.lists(st.tuples(st.integers(1, 3), st.booleans()), min_size=1, max_size=4), st.data())
def test_a_parameter_lands_with_its_factor_and_element(dims, data):
    shape = torch.Size(size for size, _ in dims)
    tensor = torch.randn([size if own else 1 for size, own in dims])
    dim = data.draw(st.integers(0, len(shape) - 1))
    read = Reader(shape[:dim] + shape[dim + 1 :], check=True)
    read.steps = ((shape, dim),)
    found = read(tensor, "loc")
    expected = tensor.expand(shape).movedim(dim, 0).reshape(shape[dim], 1, -1)
    assert torch.equal(found.expand(expected.shape), expected.double())
    assert read.snapshot.is_current()
    tensor.data.view(-1)[-1] += 1
    assert not read.snapshot.is_current()


def altered(shape, loc, scale):
    class Altered(td.Independent):
        def sample(self, sample_shape=()):
            return loc + scale * super().sample(sample_shape)

    batch, event = shape
    return law_of(Altered(td.Normal(torch.zeros(batch + event), 1.0), len(event)), torch.zeros(()))


@pytest.mark.parametrize("shape", [((), ()), ((50_000,), ()), ((4,), (3,))])
def test_the_audit_sees_a_small_change_and_passes_none(shape):
    audit(altered(shape, 0.0, 1.0))
    for loc, scale in ((0.2, 1.0), (0.0, 1.15)):
        with pytest.raises(NoDensity, match="does not follow"):
            audit(altered(shape, loc, scale))
