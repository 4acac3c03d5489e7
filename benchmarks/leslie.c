/* Every Lyapunov exponent of x0' = r (x1 + ...) exp(-(x0 + x1 + ...)), x(i+1)' = s xi, by modified
 * Gram-Schmidt at each step, for 64 x 64 values of s and r. Compile with -DCLASSES=n.
 * Prints the mean of the first exponent and of the last. */
#include <math.h>
#include <stdio.h>

#ifdef __AVX512F__
#define WIDTH 8
#else
#define WIDTH 4
#endif
#define EACH(i, first) for (int i = first; i < CLASSES; i++)
#define ACROSS _Pragma("omp simd") for (int c = 0; c < WIDTH; c++)
typedef double cells __attribute__((vector_size(WIDTH * sizeof(double))));

static inline cells adults_of(const cells *v) {
  cells sum = {0};
  EACH(i, 1) sum += v[i];
  return sum;
}

static inline void age(cells *v, cells newborn, cells s) {
  for (int i = CLASSES - 1; i; i--) v[i] = s * v[i - 1];
  v[0] = newborn;
}

static inline cells inner(const cells *a, const cells *b) {
  cells sum = {0};
  EACH(i, 0) sum += a[i] * b[i];
  return sum;
}

int main(void) {
  double top = 0, bottom = 0;
#pragma omp parallel for reduction(+ : top, bottom)
  for (int group = 0; group < 4096 / WIDTH; group++) {
    cells r, s, x[CLASSES], frame[CLASSES][CLASSES] = {0}, stretch[CLASSES], total[CLASSES] = {0};
    ACROSS {
      int cell = group * WIDTH + c;
      r[c] = pow(10, 1 + cell % 64 / 63.), s[c] = .3 + .65 * (cell / 64) / 63;
    }
    EACH(i, 0) frame[i][i] += 1, x[i] = frame[i][i] / 10, stretch[i] = frame[i][i];
    for (int t = -512; t < 2048; t++) {
      cells adults = adults_of(x), crowd = adults + x[0], rate;
      ACROSS rate[c] = r[c] * exp(-crowd[c]);
      age(x, rate * adults, s);
      if (t < 0) continue;
      EACH(j, 0) {
        cells change = adults_of(frame[j]);
        age(frame[j], rate * change - x[0] * (change + frame[j][0]), s);
      }
      EACH(j, 0) {
        cells length = inner(frame[j], frame[j]), unit[CLASSES];
        ACROSS length[c] = sqrt(length[c]);
        cells shrink = 1 / length;
        stretch[j] *= length;
        EACH(i, 0) frame[j][i] = unit[i] = frame[j][i] * shrink;
        EACH(k, j + 1) {
          cells overlap = inner(unit, frame[k]);
          EACH(i, 0) frame[k][i] -= overlap * unit[i];
        }
      }
      if (t % 8 == 7) EACH(j, 0) { /* logs are slow, so few are taken */
        ACROSS total[j][c] += log(stretch[j][c]), stretch[j][c] = 1;
      }
    }
    for (int c = 0; c < WIDTH; c++) top += total[0][c], bottom += total[CLASSES - 1][c];
  }
  printf("%f %f\n", top / 4096 / 2048, bottom / 4096 / 2048);
}
