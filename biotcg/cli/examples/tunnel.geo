// Half of a tunnel with a radius of 4 m, whose axis lies 20 m deep.
// gmsh -2 tunnel.geo makes tunnel.msh.
Point(1) = {0, 0, 0, 10};
Point(2) = {50, 0, 0, 28};
Point(3) = {50, -50, 0, 28};
Point(4) = {0, -50, 0, 20};
Point(5) = {0, -24, 0, 3.5};
Point(6) = {4, -20, 0, 3.5};
Point(7) = {0, -16, 0, 3.5};
Point(8) = {0, -20, 0, 3.5};
For i In {1:4}
  Line(i) = {i, i + 1};
EndFor
Circle(5) = {5, 8, 6};
Circle(6) = {6, 8, 7};
Line(7) = {7, 1};
Line(8) = {7, 5};
Curve Loop(1) = {1:7};
Curve Loop(2) = {5, 6, 8};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

Physical Surface("clay") = {1};
Physical Surface("core") = {2};
Physical Curve("ground") = {1};
Physical Curve("rollers") = {2, 3, 4, 7, 8};
Physical Curve("wall") = {5, 6};
Mesh.RecombineAll = 1;
Mesh.SubdivisionAlgorithm = 1;
Mesh.ElementOrder = 2;
Mesh.SecondOrderIncomplete = 1;
Mesh.MshFileVersion = 2.2;
