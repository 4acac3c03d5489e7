// The GPU speed to match: both exponents of X' = r Y exp(-0.2 X - Y), Y' = X + v Y, from (1, 1).
// A thread takes one cell, and keeps it in registers. One tangent gives the first exponent, and
// the determinant the sum. Every 8 steps their powers of two are moved into integers, which costs
// no logarithm. That suits this model: where 8 steps could overflow, it would be wrong.
// `cells` holds a row of r and a row of v, which the exponents replace.
__device__ inline double inverse_power(int bits, int &total) {
  bits &= 0x7ff00000;
  total += (bits >> 20) - 1023;
  return __hiloint2double(0x7fe00000 - bits, 0);
}

extern "C" __global__ void two_age(double *cells, double *, int *) {
  const int count = gridDim.x * blockDim.x, cell = blockIdx.x * blockDim.x + threadIdx.x;
  const double r = cells[cell], v = cells[count + cell];
  double x = 1, y = 1, a = 1, b = 0, volume = 1;
  int length_doublings = 0, volume_doublings = 0;
  for (int t = 0; t < TRANSIENT; t++) {
    const double born = r * y * exp(fma(-0.2, x, -y));
    y = fma(v, y, x), x = born;
  }
  for (int t = 0; t < STEPS; t += 8) {
#pragma unroll
    for (int k = 0; k < 8; k++) {
      const double rate = r * exp(fma(-0.2, x, -y)), born = rate * y;
      const double by_x = -0.2 * born, by_y = rate - born, next = fma(by_x, a, by_y * b);
      b = fma(v, b, a), a = next;
      volume *= fma(by_x, v, -by_y);
      y = fma(v, y, x), x = born;
    }
    const int longer = max(__double2hiint(a) & 0x7fffffff, __double2hiint(b) & 0x7fffffff);
    const double scale = inverse_power(longer, length_doublings);
    a *= scale, b *= scale;
    volume *= inverse_power(__double2hiint(volume), volume_doublings);
  }
  const double first = log(hypot(a, b)) + 0.6931471805599453 * length_doublings;
  const double both = log(fabs(volume)) + 0.6931471805599453 * volume_doublings;
  cells[cell] = first / STEPS, cells[count + cell] = (both - first) / STEPS;
}
