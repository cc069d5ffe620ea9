// The all-electron silicon clusters of ksfem.examples.silicon_cluster. Lengths in bohr.
// Space is cut into cubes round the points of a quarter lattice. A cube with a nucleus is filled
// with shells that shrink towards it; any other has eight elements.
//
//     ksfem run Si18.xyz --pseudo none --mesh meshes/silicon_cluster.geo --order 6

cells[] = {1, 1, 1};  // diamond cells along each axis: 18 atoms; {2, 1, 1} has 31, and {2, 2, 2} 95
lattice = 10.26;
shells = 5;           // round each nucleus
ratio = 2.1;          // each shell is this much larger than the one within it
margin = 2.6;         // one more layer of cubes, of this width
vacuum = 8;           // from there to the boundary

Geometry.AutoCoherence = 0;  // ksfem joins the points that volumes share, which is far quicker
edge = lattice / 4;
inner = ratio^-shells;
u[] = {-1, 1, 1, -1};  // the corners of a square
v[] = {-1, -1, 1, 1};

For i In {-2 : 4 * cells[0] + 2}
For j In {-2 : 4 * cells[1] + 2}
For k In {-2 : 4 * cells[2] + 2}
  // The box's middle and its half widths.
  n[] = {i, j, k};
  inside = 1;
  For d In {0 : 2}
    beyond = (n[d] < 0) ? n[d] : ((n[d] > 4 * cells[d]) ? n[d] - 4 * cells[d] : 0);
    half[d] = ((beyond == 0) ? edge : ((Abs(beyond) == 1) ? margin : vacuum)) / 2;
    layers[d] = (Abs(beyond) == 2) ? 1 : 2;
    middle[d] = (n[d] - beyond) * edge;
    If (beyond != 0)
      middle[d] += beyond / Abs(beyond) * (edge / 2 + (Abs(beyond) - 1) * margin + half[d]);
      inside = 0;
    EndIf
  EndFor
  odd = Abs(i) % 2;
  nucleus = inside && Abs(j) % 2 == odd && Abs(k) % 2 == odd && (i + j + k) % 4 == 3 * odd;

  // Boxes: the whole cube, or its innermost part.
  scale = nucleus ? inner : 1;
  p = newp;
  Point(p) = {middle[0] - scale * half[0], middle[1] - scale * half[1], middle[2] - scale * half[2]};
  line[] = Extrude {2 * scale * half[0], 0, 0} { Point{p}; Layers{layers[0]}; };
  face[] = Extrude {0, 2 * scale * half[1], 0} { Curve{line[1]}; Layers{layers[1]}; Recombine; };
  Extrude {0, 0, 2 * scale * half[2]} { Surface{face[1]}; Layers{layers[2]}; Recombine; }

  // A frustum from each face of that part to the cube's.
  If (nucleus)
    For side In {0 : 5}
      a = Floor(side / 2);
      p = newp;
      For c In {0 : 7}
        x[a] = 2 * (side % 2) - 1;
        x[(a + 1) % 3] = u[c % 4];
        x[(a + 2) % 3] = v[c % 4];
        r = ((c < 4) ? inner : 1) * edge / 2;
        Point(p + c) = {middle[0] + r * x[0], middle[1] + r * x[1], middle[2] + r * x[2]};
      EndFor
      l = newreg;
      s = l + 12;
      For c In {0 : 3}
        Line(l + c) = {p + c, p + (c + 1) % 4};
        Line(l + 4 + c) = {p + 4 + c, p + 4 + (c + 1) % 4};
        Line(l + 8 + c) = {p + c, p + 4 + c};
      EndFor
      Transfinite Curve{l : l + 7} = 3;
      Transfinite Curve{l + 8 : l + 11} = shells + 1 Using Progression ratio;
      For c In {0 : 3}
        Curve Loop(s + c) = {l + c, l + 8 + (c + 1) % 4, -(l + 4 + c), -(l + 8 + c)};
      EndFor
      Curve Loop(s + 4) = {l : l + 3};
      Curve Loop(s + 5) = {l + 4 : l + 7};
      For c In {0 : 5}
        Surface(s + c) = {s + c};
      EndFor
      Transfinite Surface{s : s + 5};
      Recombine Surface{s : s + 5};
      Surface Loop(s + 6) = {s : s + 5};
      Volume(s + 6) = {s + 6};
      Transfinite Volume{s + 6};
    EndFor
  EndIf
EndFor
EndFor
EndFor
