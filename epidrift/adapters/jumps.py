"""The solvers of whole numbers."""

from epidrift.engine.problem import Integrator, Problem


def prepare(problem: Problem, method: str) -> Integrator:
    if method == "exact":
        from epidrift.engine.jumps.exact import ExactIntegrator

        return ExactIntegrator(problem)
    from epidrift.engine.jumps.multinomial import MultinomialIntegrator

    return MultinomialIntegrator(problem)
