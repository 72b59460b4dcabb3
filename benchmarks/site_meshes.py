"""Meshes four sites with Gmsh: python site_meshes.py NAME FINENESS FILE.

Each has the regions soft and stiff, and the boundaries loaded, surface, sides and base.
"""

import sys

import gmsh

SHAPES = gmsh.model.occ


def tunnel():
    """60 m by 40 m, with 10 m of soft ground, and a bore of 3 m radius at a depth of 16 m."""
    rock, cover = SHAPES.addRectangle(-30, -40, 0, 60, 30), SHAPES.addRectangle(-30, -10, 0, 60, 10)
    bored = SHAPES.cut([(2, rock)], [(2, SHAPES.addDisk(0, -16, 0, 3, 3))])[0]
    SHAPES.fragment(bored, [(2, cover)])
    return 2, -10, (-4, -20, -1, 4, -12, 1), "0.12 + 0.05 * Abs(Sqrt(x^2 + (y + 16)^2) - 3)"


def footing():
    """A quarter of a footing of 6 m by 4 m, on 6 m of soft ground."""
    layers = [(3, SHAPES.addBox(0, 0, -depth, 30, 30, height)) for depth, height in ((20, 14), (6, 6))]
    SHAPES.fragment(layers, [(2, SHAPES.addRectangle(0, 0, 0, 3, 2))])
    return 3, -6, (-1, -1, -0.1, 4, 4, 0.1), "0.35 + 0.085 * Sqrt(x^2 + y^2 + z^2)"


def reservoir(layers):
    """Two strata of 20 m that reach 2 km from a shaft, in flat hexahedra."""
    square, shaft = SHAPES.addRectangle(0, 0, -40, 2000, 2000), SHAPES.addDisk(0, 0, -40, 10, 10)
    floor = SHAPES.cut([(2, square)], [(2, shaft)])[0]
    for _ in range(2):
        floor = SHAPES.extrude(floor, 0, 0, 20, [layers], recombine=True)[:1]
    return 3, -20, (-1, -1, -41, 11, 11, 1), "1.5 + 0.19 * Sqrt(x^2 + y^2)"


def name_groups(dimension, interface, loaded_box):
    model, axis = gmsh.model, dimension - 1

    def height(entity):
        return SHAPES.getCenterOfMass(*entity)[axis]

    bodies, loaded = model.getEntities(dimension), set(model.getEntitiesInBoundingBox(*loaded_box, axis))
    rim = set(model.getBoundary(bodies, oriented=False)) - loaded
    top, bottom = max(map(height, rim)) - 1e-3, min(map(height, rim)) + 1e-3
    groups = {
        "soft": [each for each in bodies if height(each) > interface],
        "stiff": [each for each in bodies if height(each) < interface],
        "loaded": sorted(loaded),
        "surface": [each for each in rim if height(each) > top],
        "sides": [each for each in rim if bottom < height(each) < top],
        "base": [each for each in rim if height(each) < bottom],
    }
    for name, entities in groups.items():
        model.addPhysicalGroup(entities[0][0], sorted(tag for _, tag in entities), name=name)


def write(name, fineness, path):
    gmsh.initialize()
    site, cells = name.split("-")
    draw = {"tunnel": tunnel, "footing": footing, "reservoir": lambda: reservoir(max(round(4 * fineness), 1))}
    dimension, interface, loaded_box, size = draw[site]()
    SHAPES.synchronize()
    name_groups(dimension, interface, loaded_box)
    sizes = gmsh.model.mesh.field
    sizes.setString(field := sizes.add("MathEval"), "F", f"({size}) / {fineness}")
    sizes.setAsBackgroundMesh(field)
    options = {
        "General.Terminal": 0,
        "Mesh.MeshSizeFromPoints": 0,
        "Mesh.MeshSizeExtendFromBoundary": 0,
        "Mesh.RecombineAll": cells in ("quad", "hex"),
        "Mesh.RecombinationAlgorithm": 3,
    }
    for option, value in options.items():
        gmsh.option.setNumber(option, value)
    gmsh.model.mesh.generate(dimension)
    gmsh.write(path)
    gmsh.finalize()


if __name__ == "__main__":
    write(sys.argv[1], float(sys.argv[2]), sys.argv[3])
