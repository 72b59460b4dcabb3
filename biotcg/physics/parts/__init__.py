"""The parts of a material. Each module has all that belongs to one part:

- `Keys`, whose fields are the arguments in Python, the keys of a case file and their rows in the manual;
- `check(material)`, which refuses keys that do not go together;
- perhaps `coefficients(material, given, known)`: what the equations take, in UFL, from the `given`
  quantities and from the coefficients that are `known` of the parts before it.
"""

from biotcg.physics.parts import (
    fluid,
    fluid_inertia,
    heat,
    heated_fluid,
    relaxation,
    retention,
    skeleton,
    strength,
)

PARTS = (skeleton, fluid, heat, heated_fluid, relaxation, fluid_inertia, retention, strength)
