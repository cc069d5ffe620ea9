// A cube of equal cells round the origin, in layers that grow into the vacuum. Lengths in bohr.
// Every cell is a box, which is the fastest kind.
//
//     ksfem run molecule.xyz --mesh meshes/graded_box.geo

half_width = 4.5;  // the fine cube reaches this far: 2 to 3.5 bohr beyond the outermost atom
cells = 6;         // cells along each edge of the fine cube
vacuum = 7.5;      // from the fine cube to the wall
layers = 2;        // cells across the vacuum
growth = 1.8;      // each layer is this much thicker than the one before

// Where each layer ends, as a share of the vacuum.
depth[] = {0};
For k In {1 : layers}
  depth[k] = depth[k - 1] + growth^k;
EndFor

// The planes along one axis, after the first.
wall = half_width + vacuum;
planes[] = {};
For k In {layers - 1 : 0 : -1}
  planes[] += -half_width - vacuum * depth[k] / depth[layers];
EndFor
For k In {1 : cells}
  planes[] += -half_width + 2 * half_width * k / cells;
EndFor
For k In {1 : layers}
  planes[] += half_width + vacuum * depth[k] / depth[layers];
EndFor

// Sweep a corner along x, the line along y, and the square along z.
ones[] = {};
shares[] = {};
For k In {0 : #planes[] - 1}
  ones[] += 1;
  shares[] += (planes[k] + wall) / (2 * wall);
EndFor
Point(1) = {-wall, -wall, -wall};
line[] = Extrude {2 * wall, 0, 0} { Point{1}; Layers{ones[], shares[]}; };
square[] = Extrude {0, 2 * wall, 0} { Curve{line[1]}; Layers{ones[], shares[]}; Recombine; };
cube[] = Extrude {0, 0, 2 * wall} { Surface{square[1]}; Layers{ones[], shares[]}; Recombine; };
Physical Volume("domain") = {cube[1]};
