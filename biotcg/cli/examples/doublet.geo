// A quarter of a doublet's site: half of an aquifer of 30 m, under 450 m of rock. Lengths in m.
// gmsh -3 doublet.geo makes doublet.msh.
Point(1) = {0, 0, 0, 100};
Point(2) = {400, 0, 0, 60};
Point(3) = {800, 0, 0, 25};
Point(4) = {1200, 0, 0, 200};
Point(5) = {1200, 600, 0, 300};
Point(6) = {0, 600, 0, 130};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Recombine Surface{1};
low[] = Extrude {0, 0, 15} { Surface{1}; Layers{1}; Recombine; };
high[] = Extrude {0, 0, 450} { Surface{low[0]}; Layers{{1, 1, 1, 1}, {0.045, 0.15, 0.4, 1}}; Recombine; };

Physical Volume("aquifer") = {low[1]};
Physical Volume("cap") = {high[1]};
Physical Surface("mirrors") = {1, low[{2:4}], high[{2:4}]};
Physical Surface("rim") = {low[{5:7}], high[{5:7}]};
Mesh.MshFileVersion = 2.2;
