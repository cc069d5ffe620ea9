// A cube of equal cells round the origin, inside shells that grow out to a sphere. Lengths in bohr.
// The shells are general hexahedra, and spend no cells on the corners of a box.
//
//     ksfem run molecule.xyz --mesh meshes/ball.geo

half_width = 4.5;  // the fine cube reaches this far: 2 to 3.5 bohr beyond the outermost atom
cells = 6;         // cells along each edge of the fine cube
radius = 14;       // of the wall; more than 1.74 half_width, to clear the cube's corners
shells = 3;        // cells from the cube to the wall
growth = 1.6;      // each shell is this much thicker than the one before

// Corners, edges and faces of a cube. An edge is negative where a face runs against it.
x[] = {-1, 1, 1, -1, -1, 1, 1, -1};
y[] = {-1, -1, 1, 1, -1, -1, 1, 1};
z[] = {-1, -1, -1, -1, 1, 1, 1, 1};
tail[] = {1, 2, 3, 4, 5, 6, 7, 8, 1, 2, 3, 4};
head[] = {2, 3, 4, 1, 6, 7, 8, 5, 5, 6, 7, 8};
rim[] = {1, 2, 3, 4,  5, 6, 7, 8,  1, 10, -5, -9,  2, 11, -6, -10,  3, 12, -7, -11,  4, 9, -8, -12};

// Entities of the cube are numbered from 1, of the sphere from 101, and between them from 201.
centre = 300;
Point(centre) = {0, 0, 0};
reach = radius / Sqrt(3);
For k In {0 : 7}
  Point(1 + k) = {half_width * x[k], half_width * y[k], half_width * z[k]};
  Point(101 + k) = {reach * x[k], reach * y[k], reach * z[k]};
  Line(201 + k) = {1 + k, 101 + k};
EndFor
For k In {0 : 11}
  Line(1 + k) = {tail[k], head[k]};
  Circle(101 + k) = {100 + tail[k], centre, 100 + head[k]};
  Curve Loop(201 + k) = {1 + k, 200 + head[k], -(101 + k), -(200 + tail[k])};
  Surface(201 + k) = {201 + k};
EndFor
For k In {0 : 5}
  arcs[] = {};
  sides[] = {};
  For j In {4 * k : 4 * k + 3}
    arcs[] += rim[j] + 100 * rim[j] / Abs(rim[j]);
    sides[] += 200 + Abs(rim[j]);
  EndFor
  Curve Loop(1 + k) = {rim[{4 * k : 4 * k + 3}]};
  Plane Surface(1 + k) = {1 + k};
  Curve Loop(101 + k) = {arcs[]};
  Surface(101 + k) = {101 + k} In Sphere {centre};
  Surface Loop(201 + k) = {1 + k, 101 + k, sides[]};
  Volume(201 + k) = {201 + k};
EndFor
Surface Loop(1) = {1 : 6};
Volume(1) = {1};

Transfinite Curve{1 : 12, 101 : 112} = cells + 1;
Transfinite Curve{201 : 208} = shells + 1 Using Progression growth;
Transfinite Surface{:};
Recombine Surface{:};
Transfinite Volume{:};
Physical Volume("domain") = {1, 201 : 206};
