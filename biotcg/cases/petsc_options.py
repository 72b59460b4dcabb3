"""The PETSc options that a case file may give: those that tune a solver or report to the terminal.

Cases get passed around, and other options write files, open sockets or load code. PETSc reads a name as the
prefix of a solver, such as `mg_levels_`, and then an option. So a name is judged by its end.
"""

import re
from typing import Any

from biotcg.errors import InputError
from biotcg.solvers.options import flatten

# For each beginning, the endings as patterns. None of these options takes a path or a viewer.
_TUNING = {
    "ksp": """type rtol atol divtol max_it min_it norm_type pc_side initial_guess_nonzero knoll lag_norm
        check_norm_iteration convergence_test error_if_not_converged reuse_preconditioner constant_null_space
        test_null_space use_explicittranspose diagonal_scale(_fix)? fischer_guess matsolve_(batch|block)_size
        compute_(eigenvalues|singularvalues) orthogonalization(_cgs_refinement_type)? dynamic_tolerance
        converged_(maxits|neg_curve|rate_type|use_(min_)?initial_residual_norm)
        richardson_(self_)?scale chebyshev_(eigenvalues|kind|esteig(_noisy|_steps)?)
        gmres_(restart|haptol|preallocate|breakdown_tolerance|cgs_refinement_type)
        gmres_(classical|modified)gramschmidt fgmres_modifypc(ksp|nochange) lgmres_(augment|constant)
        dgmres_(eigen|max_eigen|force|harmonic_ritz|improve|ratio) pipefgmres_shift gcr_restart
        (fcg|pipefcg|pipegcr)_(mmax|nprealloc|truncation_type) pipegcr_unroll_w pipelcg_(lmax|lmin|pipel)
        cg_(type|dtype|radius|single_reduction) qcg_trustregionradius lcd_(haptol|restart) idr_(s|cosine)
        cg_gltr_(eigen_tol|init_pert|max_lanczos_its|max_newton_its|newton_tol) eksm_(haptol|shift)
        bcgsl_(ell|cxpoly|mrpoly|pinv|xres) minres_(nutol|old|qlp|radius|trancond)
        lsqr_(compute_standard_error|exact_mat_norm) tsirm_(cgls|max_it_ls|size_ls|tol_ls)
        guess_(type|fischer_(model|tol)|pod_(ainner|size|tol))
        hpddm_(type|variant|precision|qr|orthogonalization|deflation_tol|enlarge_krylov_subspace)
        hpddm_recycle(_redistribute|_strategy|_target)?
        ew ew_(version|alpha2?|gamma|rtol0|rtolmax|threshold|v4_[mp][1-4])""",
    "snes": """type rtol atol stol max_(it|funcs|fail|linear_solve_fail) divergence_tolerance convergence_test
        error_if_not_converged force_iteration norm_schedule lag_(jacobian|preconditioner)(_persists)?
        mf(_operator)? npc_side linesearch_(type|damping|order|alpha|max_it|[arl]tol|(min|max)lambda)""",
    "pc": """type use_amat precision redundant_number composite_(type|pcs) lsc_(commute|scale_diag)
        jacobi_(type|abs|fixdiagonal|rowl1_scale) bjacobi_(local_)?blocks svd_(ess_rank|zero_sing)
        sor_(omega|l?its|diagonal_shift|(local_)?(forward|backward|symmetric))
        eisenstat_(omega|no_diagonal_scaling) kaczmarz_(lambda|symmetric)
        asm_(type|local_type|overlap|(local_)?blocks|dm_subdomains)
        gasm_(type|overlap|total_subdomains|use_dm_subdomains|use_hierachical_partitioning)
        hmg_(coarsening_component|reuse_interpolation|use_matmaij|use_subspace_coarsening)
        telescope_(reduction_factor|subcomm_type|ignore_dm|ignore_kspcomputeoperators|use_coarse_dm)
        deflation_(compute_space(_size)?|correction(_factor)?|init_only|levels|reduction_factor)
        deflation_space_extend""",
    "pc_factor": """levels fill in_place zeropivot shift_(type|amount) column_pivot diagonal_fill
        drop_tolerance nonzeros_along_diagonal pivot_in_blocks reuse_(fill|ordering)
        mat_(solver_type|ordering_type|(factor|solve)_on_host)""",
    "pc_mg": """type levels cycle_type multiplicative_cycles distinct_smoothup galerkin log
        adapt_(cr|interp_coarse_space|interp_n)""",
    "pc_gamg": """type threshold(_scale)? agg_nsmooths aggressive_(coarsening|mis_k|square_graph) square_graph
        asm_(hem_aggs|use_agg) classical_(type|nsmooths|interp_threshold) (coarse|process)_eq_limit
        coarse_grid_layout_type cpu_pin_coarse_grids eigenvalues graph_symmetrize injection_index
        low_memory_threshold_filter mis_k_minimum_degree_ordering parallel_coarse_grid_solver
        prolongator_filter(_scale)? rank_reduction_factors recompute_esteig repartition reuse_interpolation
        use_sa_esteig""",
    "pc_fieldsplit": r"""type \d+_fields block_size default detect_(coupling|saddle_point) dm_splits
        (off_)?diag_use_amat schur_(fact_type|factorization_type|precondition|scale)
        gkb_(delay|maxit|nu|tol)""",
    "(pc|snes)_patch": """construct_(type|dim|codim) save_operators precompute_element_tensors local_type
        partition_of_unity dense_inverse (vanka|ignore)_dim pardecomp_overlap symmetrise_sweep
        exclude_subspaces""",
    "mat": r"""type block_size symmetric hermitian no_inode no_unroll inode_limit ignore_zero_entries
        error_if_failure use_hash_table increase_overlap_scalable schur_complement_ainv_type seqaij_type
        baij_mult_version form_explicit_transpose new_nonzero_(al)?location_err ignore_lower_triangular
        coloring_(greedy_symmetric|jp_local|maxcolors) sell_(chunk_size|slice_height)
        partitioning_hierarchical_((coarse|fine)parttype|n(coarse|fine)parts)
        product_algorithm ordering_(type|amd_(aggressive|dense)|metisnd_(niter|nseps|pfactor|ufactor))
        coarsen_(type|max_it|misk_distance|strength_index|threshold) coloring_(type|distance|weight_type)
        partitioning_(type|nparts|improve|use_edge_weights|ptscotch_(imbalance|strategy))
        mumps_(cntl_\d+|icntl_([4-9]|[1-9]\d)|use_omp_threads)""",
    "mat(ptap|matmult|matmatmult|rart|transposematmult|mattransmult)": "via allatonce_via",
    "mat_is": "allow_repeated convert_local_nest fixempty keepassembled localmat_type storel2l",
    "sf": "type neighbor_persistent rank_order window_(flavor|sync)",
    "vec": "type (maxpy|mdot)_use_gemv",
    # biotcg's own solvers, and Firedrake's preconditioners.
    "pc_vanka": "patch damping precision aspect inverses",
    "pc_direct": "factors",
    "pc_(star|vanka|linesmooth)": """backend construct_(dim|codim) codims exclude_subspaces include_type
        use_coloring view_patch_sizes""",
    "pc_sc": "eliminate_fields",
    "coarse": "degree form_compiler_mode restriction_domain",
    "pmat": "type",
    "fdm": "static_condensation mat_is_allow_repeated",
    "facet": "restriction_domain",
    "bddc": "cellwise matfree use_(divergence_mat|discrete_gradient)",
    "pc_bddc": """levels coarsening_ratio corner_selection symmetric switch_static
        use_(vertices|edges|faces|change_of_basis|change_on_faces|deluxe_scaling|local_mat_graph)""",
    # Packages that other builds of PETSc have. No solver's prefix holds these beginnings.
    "pc_(ml|spai|hypre_(boomeramg|euclid|ilu|parasails|pilut|ams|ads))": r"\w+",
    "pc_hypre": "type",
    "mat_(superlu|umfpack|cholmod|klu|pastix|strumpack|mkl_c?pardiso)": r"\w+",
}

# These take a viewer, which may be a file, a socket or Python code.
_REPORTS = {
    "(ksp|snes)": """converged_(reason|rate) converged_reason_view_cancel view(_pre|_solution)?
        monitor(_cancel|_short|_true_residual|_singular_value|_max|_range|_error|_solution|_residual|_ratio)?
        monitor_(field|ksp|solution_update) final_residual
        view_(p?mat|mat_explicit|rhs|final_residual|singularvalues|eigenvalues(_explicit)?)
        view_(preconditioned_operator_explicit|final_residual_vec) dgmres_view_deflation_vecs
        (lsqr|minres|pipelcg|guess_fischer|guess_pod|linesearch)_monitor""",
    "pc": """(svd|fieldsplit_gkb|mg_mesp)_monitor gasm_view_subdomains gamg_agg_view_(initial_)?prolongation
        patch_(patches|cells|(interior|exterior)_facets|points|section)_view""",
    "mat": "view(_ordering|_nest_sub)? (factor|partitioning|coloring|graph)_view mumps_view_info",
    "(log|memory|options)": "view(_memory)? left",
}

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?(-\d+)?"
_ITEM = rf"({_NUMBER}|\w[\w+-]*(/jacobi)?)"


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.ASCII | re.IGNORECASE)


def _ending_in(names: str) -> re.Pattern[str]:
    return _pattern(rf"([a-z]\w*_)?({names})")


def _names(endings: dict[str, str]) -> str:
    return "|".join(f"{start}_({'|'.join(ends.split())})" for start, ends in endings.items())


# The options, the values that they may have, and those in words. The first that fits a name holds.
_RULES = [
    (_ending_in(names), _pattern(values), wording)
    for names, values, wording in [
        (
            "(pc|snes|patch_construct)_python_type",
            r"(?-i:firedrake\.([A-Z]\w*(PC|SNES)|Hypre(ADS|AMS)|PlaneSmoother))",
            "would import Python code; a case file may name Firedrake's preconditioners only, "
            'as "firedrake.ASMStarPC"',
        ),
        (
            _names(_REPORTS),
            r"true|false|0|1|(ascii)?(:(stdout|stderr)?(:\w+)?)?",
            'may only be true here, or a format such as "::ascii_info"; '
            "name its output file on the command line",
        ),
        # Any other Fortran unit is a file.
        ("mat_mumps_icntl_[123]", r"6|0|-\d+", "may only be 6, the terminal, or 0"),
        ("patch_construct_ps_sweeps", r"[\d+:-]+", 'must be sweeps such as "0+10:1-10"'),
        (
            _names(_TUNING),
            rf" *({_ITEM}( *, *{_ITEM})*)? *",
            "must be a number, a word, or a list of them with commas",
        ),
    ]
]
_REPORT = _ending_in(_names(_REPORTS))
_MOST_CHARACTERS = 200


def check_petsc_options(options: Any) -> dict[str, Any]:
    """The options under the names that PETSc will see, if each is allowed."""
    if not isinstance(options, dict):
        raise InputError("must be a table")
    checked = {}
    for name, value in flatten(options).items():
        if not isinstance(value, str | int | float):
            raise InputError(f'"{name}" must have a number, a string or true as its value')
        if max(len(name), len(str(value))) > _MOST_CHARACTERS:
            raise InputError(f'"{name[:40]}" or its value is longer than {_MOST_CHARACTERS} characters')
        rule = next((rule for rule in _RULES if rule[0].fullmatch(name)), None)
        if rule is None:
            raise InputError(
                f'"{name}" is not among the options that a case file may give, which tune the solver or '
                "report to the terminal. Check its spelling, or give it on the command line"
            )
        if not rule[1].fullmatch(str(value)):
            raise InputError(f"{name} {rule[2]}")
        # A report is switched on by an empty value. PETSc would take "true" for the name of a viewer.
        switch = str(value).casefold() if _REPORT.fullmatch(name) else None
        if switch not in ("false", "0"):
            checked[name] = "" if switch in ("true", "1") else value
    return checked
