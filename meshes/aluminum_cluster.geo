// The atoms are those of ksfem.examples.aluminum_cluster(1), with --pseudo tm.
// A mesh for Al14, in the frame of its structure. Run it with --mesh and --order 8.

// The planes along each axis, in bohr; along a lattice vector, in fractions of it.
x[] = {
  -15.57764017731607, -5.646, -1.8820000000000001, 1.8819999999999997, 5.646, 15.57764017731607
};
y[] = {
  -15.57764017731607, -5.646, -1.8820000000000001, 1.8819999999999997, 5.646, 15.57764017731607
};
z[] = {
  -15.57764017731607, -5.646, -1.8820000000000001, 1.8819999999999997, 5.646, 15.57764017731607
};

// The three axes and their origin, in the frame of the structure.
axes[] = {
  1.0, 0.0, 0.0,
  0.0, 1.0, 0.0,
  0.0, 0.0, 1.0
};
origin[] = {
  3.725, 3.725, 3.725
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
