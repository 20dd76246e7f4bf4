"""Minimax tilting as a method. `normal_box/` has its parts."""

from torch_rs.engine.stage import Stage
from torch_rs.methods.method import Job, Method, Problem
from torch_rs.normal_box.box import is_normal_box
from torch_rs.normal_box.tilting import TiltingStage


class MinimaxTilting(Method):
    name = "minimax tilting"

    @staticmethod
    def applies(problem: Problem) -> bool:
        return problem.is_product and is_normal_box(problem.target)

    def stage(self, job: Job) -> Stage:
        return TiltingStage(self.problem.tilts)

    def serves(self, job: Job) -> bool:
        return True
