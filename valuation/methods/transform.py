"""The best estimate in the affine market, by its transform and Fourier inversion."""

from scenarios.base.faults import quoted
from scenarios.market.affine.transform import Exponent, fund_moments
from valuation.affine.fourier import nodes_for
from valuation.methods.best_estimate import mean_in
from valuation.methods.method import Method, Recipe
from valuation.model import Model, World

SIMULATE = "Use best_estimate, which simulates it."


class Transform(Method):
    def recipe(self, model: Model) -> Recipe:
        affine = model.market.affine
        if not affine:
            raise ValueError("only the affine market has a transform. Add [market.affine], or use best_estimate.")
        if affine.copula:
            raise ValueError(
                f"with a copula the chance of staying in force is not affine, so no leg is exact. {SIMULATE}"
            )
        if any(name.startswith("fund_fee") for name in model.products.figures):
            raise ValueError(f"columns by fund have no transform here. {SIMULATE}")
        fund_moments(affine, model.timeline.steps)  # refuses infinite ones
        for (name, contract), used in zip(model.products.contracts.items(), model.used, strict=True):
            if not contract.follows_market():
                continue
            floors = used.intersection(contract.floors)
            has_transform = contract.floors and contract.keeps_shipped_rule()
            if not has_transform or (others := used - contract.affine_parameters()):
                what = f"its {min(others)}" if has_transform else "its rule"
                raise ValueError(f"the contract {quoted(name)} has no exact transform, because of {what}. {SIMULATE}")
            if floors and "premium" in used:
                raise ValueError(
                    f"the contract {quoted(name)} has premiums and a guarantee. Its account is then a sum of "
                    "lognormals, "
                    f"which is not affine, so the guarantee has no exact transform. {SIMULATE}"
                )
            if floors:
                Exponent(affine).earlier(nodes_for(affine))
        exact = mean_in(World(is_exact=True))
        return Recipe(exact, exact)
