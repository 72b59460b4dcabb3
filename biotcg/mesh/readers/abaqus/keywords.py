"""Which keywords are read, which are refused, which get a warning, and which cannot matter to a mesh."""

import difflib
import warnings

from biotcg.mesh.readers.abaqus.cards import Card


def _keywords(text: str) -> tuple[str, ...]:
    return tuple("".join(keyword.split()) for keyword in text.split(","))


_READ = _keywords("""
    node, element, nset, elset, surface, system, part, end part, assembly, end assembly, instance,
    end instance
""")
# These make, move or fetch nodes and elements.
_REFUSED = _keywords("""
    ngen, nfill, ncopy, nmap, elgen, elcopy, imperfection, adjust, import, parameter shape variation,
    symmetric model generation
""")
# The three lists below hold the beginnings of keywords.
# These leave the mesh as it is, but join, release or remove parts of the model.
_JOINING = _keywords("""
    tie, equation, mpc, embedded element, model change, coupling, kinematic coupling, distributing coupling,
    rigid body, contact, shell to solid coupling, fastener, cyclic symmetry model, periodic, submodel,
    pre-tension section, display body, debond, enrichment, element progressive activation, rebar
""")
# Like _JOINING in their beginning, but only settings.
_SETTINGS = _keywords("""
    contact output, contact print, contact file, contact controls, contact damping, contact property,
    contact initialization, contact formulation, contact stabilization, contact inclusions,
    contact exclusions
""")
_HARMLESS = _keywords("""
    heading, preprint, parameter, physical constants, restart, file format, amplitude, time points, filter,
    initial conditions, boundary, transform, orientation, distribution, normal, nodal thickness,
    constraint controls, solid section, shell section, shell general section, membrane section,
    surface section, section controls, hourglass stiffness, transverse shear stiffness, nonstructural mass,
    kinematic, distributing, material, density, elastic, plastic, hyperelastic, hyperfoam, hypoelastic,
    viscoelastic, viscous, viscosity, anisotropic hyperelastic, porous, permeability, sorption, gel,
    moisture swelling, swelling, expansion, conductivity, specific heat, latent heat,
    inelastic heat fraction, heat generation, joule heat fraction, damping, damage, creep, rate dependent,
    cyclic hardening, potential, mohr coulomb, drucker prager, cap, clay, soft rock, concrete, brittle,
    crushable foam, tension, no tension, no compression, jointed material, shear, fail, cast iron,
    deformation plasticity, mullins effect, hysteresis, trs, eos, uniaxial test data, biaxial test data,
    planar test data, volumetric test data, triaxial test data, combined test data, acoustic medium,
    diffusivity, solubility, dielectric, piezoelectric, electrical conductivity, fluid, user material,
    user defined field, user output variables, depvar, surface interaction, surface behavior,
    surface property, surface smoothing, friction, gap, cohesive behavior, film, foundation, impedance,
    output, node output, node print, node file, element output, el print, el file, energy,
    integrated output, monitor, print, static, dynamic, soils, geostatic, heat transfer, cload, dload,
    dsload, temperature
""")


def mesh_cards(cards: list[Card]) -> list[Card]:
    """The cards that define the mesh, after a refusal or a warning for others that matter."""
    joining: dict[str, Card] = {}
    unknown: dict[str, Card] = {}
    in_step = False
    for card in cards:
        keyword = card.keyword
        if keyword in _REFUSED or (keyword == "restart" and card.has("read")):
            raise card.line.error(
                f"{card.title} is not supported. List all nodes and elements where they are to be, as "
                "Abaqus/CAE does when it writes an input file."
            )
        # Some programs close a file with *END.
        if keyword in ("step", "endstep", "end"):
            in_step = keyword == "step"
        elif keyword.startswith(_JOINING) and not keyword.startswith(_SETTINGS):
            joining.setdefault(keyword, card)
        # A step holds only loads, procedures and output.
        elif not (in_step or keyword in _READ or keyword.startswith(_HARMLESS + _SETTINGS)):
            unknown.setdefault(keyword, card)
    for card in unknown.values():
        _refuse_near_miss(card)
    _warn(joining, "only the mesh is read: nothing is joined, put in contact or removed by")
    _warn(unknown, "the mesh is read without the unknown")
    return [card for card in cards if card.keyword in _READ]


def _refuse_near_miss(card: Card) -> None:
    """A shortened or mistyped keyword of the mesh would take its nodes or its name with it."""
    vital = [*_READ, *_REFUSED, "include"]
    meant = [keyword for keyword in vital if keyword.startswith(card.keyword)]
    if meant := meant or difflib.get_close_matches(card.keyword[:40], vital, n=1, cutoff=0.8):
        raise card.line.error(f"the keyword {card.title} is unknown. Did you mean *{meant[0].upper()}?")


def _warn(cards: dict[str, Card], opening: str) -> None:
    if cards:
        titles = ", ".join(card.title for card in cards.values())
        warnings.warn(next(iter(cards.values())).line.says(f"{opening} {titles}."), stacklevel=2)
