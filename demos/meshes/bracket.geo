// A wall bracket with a pin hole, in mm. Make bracket.msh with: gmsh -2 bracket.geo
size = 9;

Point(1) = {0, 0, 0, size};
Point(2) = {28, 0, 0, size};
Point(3) = {28, 30, 0, size};
Point(4) = {42, 30, 0, size}; // the centre of the fillet
Point(5) = {42, 44, 0, size};
Point(6) = {102, 44, 0, size};
Point(7) = {102, 62, 0, size}; // the centre of the hole
Point(8) = {120, 62, 0, size};
Point(9) = {102, 80, 0, size};
Point(10) = {0, 80, 0, size};
Point(11) = {93, 62, 0, size};
Point(12) = {111, 62, 0, size};

Line(1) = {1, 2};
Line(2) = {2, 3};
Circle(3) = {3, 4, 5};
Line(4) = {5, 6};
Circle(5) = {6, 7, 8};
Circle(6) = {8, 7, 9};
Line(7) = {9, 10};
Line(8) = {10, 1};
Circle(9) = {11, 7, 12};
Circle(10) = {12, 7, 11};

Curve Loop(1) = {1:8};
Curve Loop(2) = {9, 10};
Plane Surface(1) = {1, 2};
Transfinite Curve{3, 5, 6} = 9;
Transfinite Curve{9, 10} = 15;

Physical Curve("wall") = {8};
Physical Curve("pin") = {9}; // the lower half of the hole
Physical Surface("steel") = {1};
