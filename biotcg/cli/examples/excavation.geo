// Half of a pit that is 20 m wide and 8 m deep, behind a wall of 0.8 m that reaches down to 16 m. Lengths in m.
// gmsh -2 excavation.geo makes excavation.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {-10, -26, 0, 50, 26};
Rectangle(2) = {-10, -3, 0, 9.2, 3};
Rectangle(3) = {-10, -8, 0, 9.2, 5};
Rectangle(4) = {-0.8, -16, 0, 0.8, 16};
BooleanFragments{Surface{1:4}; Delete;}{}

e = 1e-3;
wall() = Surface In BoundingBox{-0.8 - e, -16 - e, -e, e, e, e};
upper() = Surface In BoundingBox{-10 - e, -3 - e, -e, -0.8 + e, e, e};
lower() = Surface In BoundingBox{-10 - e, -8 - e, -e, -0.8 + e, -3 + e, e};
soil() = Surface{:};
soil() -= {wall(), upper(), lower()};
Physical Surface("soil") = {soil()};
Physical Surface("upper") = {upper()};
Physical Surface("lower") = {lower()};
Physical Surface("trench") = {wall()};
Physical Surface("wall") = {wall()};

Physical Curve("front") = Curve In BoundingBox{-0.8 - e, -16 - e, -e, -0.8 + e, e, e};
Physical Curve("back") = Curve In BoundingBox{-e, -16 - e, -e, e, e, e};
Physical Curve("floor") = Curve In BoundingBox{-10 - e, -8 - e, -e, -0.8 + e, -8 + e, e};
Physical Curve("axis") = Curve In BoundingBox{-10 - e, -26 - e, -e, -10 + e, e, e};
Physical Curve("far") = Curve In BoundingBox{40 - e, -26 - e, -e, 40 + e, e, e};
Physical Curve("base") = Curve In BoundingBox{-10 - e, -26 - e, -e, 40 + e, -26 + e, e};

Field[1] = MathEval;
Field[1].F = "1.1 + 0.13 * Sqrt((x + 0.4)^2 + Max(-y - 16, 0)^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MshFileVersion = 2.2;
