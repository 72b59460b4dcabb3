"""The peer: the paper's problem and method, written with Firedrake and Irksome alone."""

import firedrake as fd
import irksome
from firedrake import div, dx, grad, inner, pi, sin, sym

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
# The problem is linear with constant coefficients, so matrices, factors and patches are set up once.
ONCE = {
    "mat_type": "aij",
    "snes_type": "ksponly",
    "snes_lag_jacobian": -2,
    "snes_lag_jacobian_persists": True,
    "snes_lag_preconditioner": -2,
    "snes_lag_preconditioner_persists": True,
}
NEWTON = {"snes_type": "newtonls", "snes_rtol": 1e-8, "snes_lag_jacobian": 1, "snes_lag_preconditioner": 1}


def patch_multigrid(patch, stages, levels_ksp="gmres"):
    """FGMRES with a V(2,2) cycle over Firedrake's star or Vanka patches."""
    smoother = {"ksp_type": levels_ksp, "ksp_max_it": 2, "pc_type": "python"}
    if patch == "star":
        smoother |= {
            "pc_python_type": "firedrake.ASMStarPC",
            "pc_star": {"construct_dim": 0, "backend": "tinyasm"},
        }
    else:
        pressures = ",".join(str(3 * stage + 2) for stage in range(stages))
        settings = {"construct_dim": 0, "backend": "tinyasm", "exclude_subspaces": pressures}
        smoother |= {"pc_python_type": "firedrake.ASMVankaPC", "pc_vanka": settings}
    return {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "pc_type": "mg", "mg_levels": smoother, "mg_coarse": LU}


def weak_form(fields, tests, rho, lam, mu, alpha, c0, mobility):
    """The integrand of the dynamic Biot system's left side."""
    (u, v, p), (phi, w, q), Dt = fields, tests, irksome.Dt
    elastic = lam * div(u) * div(w) + 2 * mu * inner(sym(grad(u)), sym(grad(w)))
    momentum = rho * inner(Dt(v), w) + elastic - alpha * p * div(w)
    return (
        inner(Dt(u) - v, phi)
        + momentum
        + c0 * Dt(p) * q
        + alpha * div(v) * q
        + mobility * inner(grad(p), grad(q))
    )


def three_fields(mesh, r):
    vector = fd.VectorFunctionSpace(mesh, "CG", r + 1)
    return fd.Function(vector * vector * fd.FunctionSpace(mesh, "CG", r))


def lobatto_scheme(k):
    return irksome.ContinuousPetrovGalerkinScheme(k, quadrature_degree=2 * k - 1, quadrature_scheme="lobatto")


class Run:
    """Steps of fixed size for a form in `solution`, whose time is the Constant `t`."""

    def __init__(self, form, scheme, t, size, solution, conditions, options):
        self.t, self.size, self.solution, self.squared_error = t, size, solution, None
        self.stepper = irksome.TimeStepper(
            form, scheme, t, fd.Constant(size), solution, bcs=conditions, solver_parameters=ONCE | options
        )

    def step(self):
        """Advance, and return the number of iterations."""
        self.stepper.advance()
        self.t.assign(float(self.t) + self.size)
        return self.stepper.solver.snes.getLinearSolveIterations()

    def error(self):
        """The L2 error of grad u now."""
        return fd.assemble(self.squared_error) ** 0.5


def paper_run(mesh, scheme, r, size, options, start=1.0, nonlinear=False):
    """The paper's manufactured problem, from the L2 projections of its initial values.

    With `nonlinear` the mobility is 1 + 9 p^2, and the source is that of the same solution.
    """
    rho, young, nu, alpha, c0, mobility = 1.0, 100.0, 0.35, 0.9, 0.01, 1.0
    lam, mu = young * nu / ((1 + nu) * (1 - 2 * nu)), young / (2 + 2 * nu)
    solution, t = three_fields(mesh, r), fd.Constant(start)
    shape = 1
    for coordinate in fd.SpatialCoordinate(mesh):
        shape *= sin(pi * coordinate)
    shapes = fd.as_vector([shape] * mesh.geometric_dimension)
    a, a_t = sin(pi * t**2), 2 * pi * t * fd.cos(pi * t**2)
    a_tt = 2 * pi * fd.cos(pi * t**2) - (2 * pi * t) ** 2 * a
    force = rho * a_tt * shapes + a * (
        alpha * grad(shape) - lam * grad(div(shapes)) - 2 * mu * div(sym(grad(shapes)))
    )
    source = a_t * (c0 * shape + alpha * div(shapes)) - a * mobility * div(grad(shape))

    space, measure = solution.function_space(), dx(degree=2 * r + 3)
    tests = fd.TestFunctions(space)
    left = weak_form(fd.split(solution), tests, rho, lam, mu, alpha, c0, mobility)
    if nonlinear:
        left += 9 * (p := fd.split(solution)[2]) ** 2 * inner(grad(p), grad(tests[2]))
        source -= a**3 * div(9 * shape**2 * grad(shape))
    form = (left - inner(force, tests[1]) - source * tests[2]) * measure
    for field, value in zip(solution.subfunctions, (a * shapes, a_t * shapes, a * shape), strict=True):
        own = field.function_space().collapse()
        test, projection = fd.TestFunction(own), fd.Function(own)
        fd.solve(
            inner(fd.TrialFunction(own), test) * measure == inner(value, test) * measure,
            projection,
            bcs=fd.DirichletBC(own, 0, "on_boundary"),
            solver_parameters={
                "mat_type": "matfree",
                "ksp_type": "cg",
                "pc_type": "jacobi",
                "ksp_rtol": 1e-14,
            },
        )
        field.assign(projection)
    conditions = [fd.DirichletBC(space.sub(i), 0, "on_boundary") for i in range(3)]
    run = Run(form, scheme, t, size, solution, conditions, options)
    run.squared_error = grad(solution.subfunctions[0] - a * shapes) ** 2 * dx(degree=2 * r + 7)
    return run


def column():
    """The bundled column case with MUMPS: u_y and p at mid-height at the end."""
    mesh = fd.RectangleMesh(4, 48, 1, 10, quadrilateral=True)
    solution, t = three_fields(mesh, 2), fd.Constant(0.0)
    space = solution.function_space()
    tests = fd.TestFunctions(space)
    form = weak_form(fd.split(solution), tests, 2000, 8e6, 6e6, 0.9, 1e-8, 1e-6) * dx(degree=7)
    form += 2e4 * (1 - fd.cos(50 * t)) * tests[1][1] * fd.ds(4, degree=7)
    conditions = [fd.DirichletBC(space.sub(2), 0, 4)]
    for field in (space.sub(0), space.sub(1)):
        conditions += [fd.DirichletBC(field.sub(0), 0, (1, 2)), fd.DirichletBC(field.sub(1), 0, 3)]
    run = Run(form, lobatto_scheme(2), t, 0.002, solution, conditions, LU)
    for _ in range(100):
        run.step()
    u, _, p = solution.subfunctions
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3)).interpolate(fd.SpatialCoordinate(mesh))
    pressure = fd.Function(u.function_space().sub(0).collapse()).interpolate(p)
    middle = abs(nodes.dat.data_ro - (0.5, 5)).sum(axis=1).argmin()
    return float(u.dat.data_ro[middle, 1]), float(pressure.dat.data_ro[middle])


if __name__ == "__main__":
    print(*column())
