// 4 km by 3 km around an aquifer at a depth of 2.5 km, with a fault that dips at 30 degrees. Lengths in m.
// gmsh -2 injection.geo makes injection.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {-2000, -4000, 0, 4000, 3000};
Rectangle(2) = {-2000, -2550, 0, 4000, 100};
Point(21) = {-250 * Sqrt(3), -2750, 0};
Point(22) = {250 * Sqrt(3), -2250, 0};
Line(21) = {21, 22};
BooleanFragments{Surface{1, 2}; Curve{21}; Delete;}{}

aquifer() = Surface In BoundingBox{-2001, -2551, -1, 2001, -2449, 1};
rock() = Surface{:};
rock() -= aquifer();
Physical Surface("aquifer") = {aquifer()};
Physical Surface("rock") = {rock()};
Physical Curve("fault") = Curve In BoundingBox{-440, -2751, -1, 440, -2249, 1};
Physical Curve("sides") = {Curve In BoundingBox{-2001, -4001, -1, -1999, -999, 1}};
Physical Curve("sides") += {Curve In BoundingBox{1999, -4001, -1, 2001, -999, 1}};
Physical Curve("base") = Curve In BoundingBox{-2001, -4001, -1, 2001, -3999, 1};
Physical Curve("top") = Curve In BoundingBox{-2001, -1001, -1, 2001, -999, 1};

Field[1] = MathEval;
Field[1].F = "12 + 0.16 * Sqrt(x^2 + (y + 2500)^2)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MshFileVersion = 2.2;
