// Half of an embankment in three lifts, on 10 m of clay with two drains. Lengths in m.
// gmsh -2 embankment.geo makes embankment.msh.
x[] = {0, 3, 9, 14, 40};
For i In {0:4}
  Point(1 + i) = {x[i], 0, 0, i < 4 ? 3 : 10};
EndFor
Point(6) = {40, -10, 0, 10};
Point(7) = {0, -10, 0, 4};
For i In {1:7}
  Line(i) = {i, i % 7 + 1};
EndFor
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Physical Surface("clay") = {1};

For i In {1:2}
  Point(7 + i) = {x[i], -7, 0, 3};
  Line(7 + i) = {1 + i, 7 + i};
EndFor
Curve{8, 9} In Surface{1};

floor[] = {1, 2, 3};
left = 1;
right = 4;
For i In {1:3}
  n = 10 * i;
  Point(n) = {0, i, 0, 3};
  Point(n + 1) = {14 - 2 * i, i, 0, 3};
  Line(n) = {n, left};
  Line(n + 1) = {right, n + 1};
  Line(n + 2) = {n, n + 1};
  Curve Loop(n) = {floor[], n + 1, -n - 2, n};
  Plane Surface(n) = {n};
  Physical Surface(Sprintf("lift%g", i)) = {n};
  floor[] = {n + 2};
  left = n;
  right = n + 1;
EndFor

Physical Curve("ground") = {1:4};
Physical Curve("drains") = {8, 9};
Physical Curve("sides") = {5, 7, 10, 20, 30};
Physical Curve("base") = {6};
Mesh.RecombineAll = 1;
Mesh.SubdivisionAlgorithm = 1;
Mesh.MshFileVersion = 2.2;
