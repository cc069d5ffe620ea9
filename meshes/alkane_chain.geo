// The atoms are those of ksfem.examples.alkane_chain(33), with --pseudo tm.
// A mesh for C33H68, in the frame of its structure. Run it with --mesh and --order 8.

// The planes along each axis, in bohr; along a lattice vector, in fractions of it.
x[] = {
  -48.356146448014826, -41.14, -38.72, -36.3, -33.88, -31.46, -29.04, -26.62, -24.200000000000003,
  -21.78, -19.36, -16.94, -14.520000000000003, -12.100000000000001, -9.68, -7.260000000000005,
  -4.840000000000003, -2.4200000000000017, 0.0, 2.4200000000000017, 4.839999999999996,
  7.259999999999998, 9.68, 12.099999999999994, 14.519999999999996, 16.939999999999998, 19.36, 21.78,
  24.200000000000003, 26.61999999999999, 29.039999999999992, 31.459999999999994, 33.879999999999995,
  36.3, 38.72, 41.13999999999999, 48.35614644801482
};
y[] = {
  -10.685217160143823, -3.63, -1.21, 1.21, 3.63, 10.685217160143823
};
z[] = {
  -10.33771412986683, -3.63, -1.21, 1.21, 3.63, 10.33771412986683
};

// The three axes and their origin, in the frame of the structure.
axes[] = {
  1.0, 0.0, 0.0,
  0.0, 1.0, 0.0,
  0.0, 0.0, 1.0
};
origin[] = {
  38.018432318147994, 0.0, 0.0
};

// The blocks that have elements: the first and last plane of x, y and z, from 0.
blocks[] = {0, #x[] - 1, 0, #y[] - 1, 0, #z[] - 1};

Geometry.AutoCoherence = 0;  // ksfem joins the points that volumes share, which is far quicker

// Sweep each block's corner along the three axes, with a layer of elements between each two planes.
planes[] = {x[], y[], z[]};
before[] = {0, #x[], #x[] + #y[]};
For b In {0 : #blocks[] - 1 : 6}
  For d In {0 : 2}
    corner[d] = origin[d] + x[blocks[b]] * axes[d] + y[blocks[b + 2]] * axes[3 + d]
      + z[blocks[b + 4]] * axes[6 + d];
  EndFor
  swept[] = {0, newp};
  Point(swept[1]) = {corner[0], corner[1], corner[2]};
  For a In {0 : 2}
    first = before[a] + blocks[b + 2 * a];
    last = before[a] + blocks[b + 2 * a + 1];
    length = planes[last] - planes[first];
    ones[] = {};
    ends[] = {};
    For k In {first + 1 : last}
      ones[] += 1;
      ends[] += (planes[k] - planes[first]) / length;
    EndFor
    swept[] = Extrude {length * axes[3 * a], length * axes[3 * a + 1], length * axes[3 * a + 2]} {
      GeoEntity{a}{swept[1]}; Layers{ones[], ends[]}; Recombine;
    };
  EndFor
EndFor
