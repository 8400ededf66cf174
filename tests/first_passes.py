"""A first pass made directly, for the tests of the stages that follow it."""

from ebgmm_fast.covariance.choice import covariance_of
from ebgmm_fast.products import routes
from ebgmm_fast.products.terms import Terms
from ebgmm_fast.stating.keywords import Roles, stated
from ebgmm_fast.stating.roles import open_model
from support import BASE, sample

CROSSED = BASE | {"instruments": ["z", "dose"], "controls": "d", "absorb": ["firm", "year", "cell"]}


def first_pass(roles, data=None):
    data = sample() if data is None else data
    given = Roles(*map(roles.get, Roles._fields))
    dependence = covariance_of(roles.get("cluster")).columns
    statement = stated(None, given, roles.get("weights"), dependence=dependence)
    source = open_model(data, statement, None)
    return routes.first_pass(source, Terms.of_iv(source.spec))
