// A lifting lug on a base plate, in mm. Make lug.msh with: gmsh -3 lug.geo
SetFactory("OpenCASCADE");

Box(1) = {-45, -25, 0, 90, 50, 10};
Box(2) = {-25, -7, 10, 50, 14, 30};
Cylinder(3) = {0, -7, 40, 0, 14, 0, 25};
Cylinder(4) = {0, -8, 40, 0, 16, 0, 11};
BooleanUnion(5) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
BooleanDifference(6) = {Volume{5}; Delete;}{Volume{4}; Delete;};

Mesh.MeshSizeMax = 14;
Mesh.MeshSizeFromCurvature = 14;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Surface("base") = Surface In BoundingBox{-46, -26, -1, 46, 26, 1};
Physical Surface("hole") = Surface In BoundingBox{-12, -8, 28, 12, 8, 52};
Physical Volume("steel") = {6};
