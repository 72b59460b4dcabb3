// An earth dam of 12 m on rock, with faces of 2.5:1, a crest of 6 m and a drain under its toe. Lengths in m.
// gmsh -2 dam.geo makes dam.msh.
Point(1) = {0, 0, 0, 1.8};
Point(2) = {54, 0, 0, 2};
Point(3) = {66, 0, 0, 4};
Point(4) = {36, 12, 0, 3};
Point(5) = {30, 12, 0, 2};
For i In {1:5}
  Line(i) = {i, i % 5 + 1};
EndFor
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

Physical Surface("fill") = {1};
Physical Curve("base") = {1};
Physical Curve("drain") = {2};
Physical Curve("downstream") = {3};
Physical Curve("crest") = {4};
Physical Curve("upstream") = {5};
Mesh.MshFileVersion = 2.2;
