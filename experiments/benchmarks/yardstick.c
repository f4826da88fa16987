/* The discrete Lorenz spectrum by hand, LANES orbits at a time: one weight, no error bars and no
   checks. It shows what the hardware can do. */
#include <math.h>

void spectra(const double *nu2, long orbits, const double *weights, long steps, double *out) {
    for (long first = 0; first < orbits; first += LANES) {
        double x[3][LANES], Q[3][3][LANES], sums[3][LANES] = {{0}};
        for (int l = 0; l < LANES; l++) {
            x[0][l] = 0, x[1][l] = -0.01, x[2][l] = 0.0001;
            for (int j = 0; j < 3; j++)
                for (int i = 0; i < 3; i++) Q[j][i][l] = i == j;
        }
        for (long t = 0; t < steps; t++) {
#pragma omp simd
            for (int l = 0; l < LANES; l++) {
                double u = x[0][l], v = x[1][l], w = x[2][l], slope = nu2[first + l] + w;
                x[0][l] = v, x[1][l] = -0.85 * u + slope * v, x[2][l] = 0.95 * w - v * v;
#pragma GCC unroll 3
                for (int j = 0; j < 3; j++) {
                    double a = Q[j][1][l];
                    double b = -0.85 * Q[j][0][l] + slope * a + v * Q[j][2][l];
                    double c = -2 * v * a + 0.95 * Q[j][2][l];
#pragma GCC unroll 2
                    for (int i = 0; i < j; i++) {
                        double overlap = a * Q[i][0][l] + b * Q[i][1][l] + c * Q[i][2][l];
                        a -= overlap * Q[i][0][l], b -= overlap * Q[i][1][l];
                        c -= overlap * Q[i][2][l];
                    }
                    double square = a * a + b * b + c * c, inverse = 1 / sqrt(square);
                    Q[j][0][l] = a * inverse, Q[j][1][l] = b * inverse, Q[j][2][l] = c * inverse;
                    sums[j][l] += weights[t] * log(square);
                }
            }
        }
        for (int l = 0; l < LANES; l++)
            for (int j = 0; j < 3; j++) out[3 * (first + l) + j] = sums[j][l] / 2;
    }
}
