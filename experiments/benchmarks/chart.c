/* This file computes the top two exponents of Rössler's flow by RK4, LANES orbits at a time.
   It takes plain averages, and has no error bars and no checks. */
#include <math.h>

#define UNROLLED _Pragma("GCC unroll 9")
#define SIZE 9 /* The state comes first, and then two tangent vectors. */

static inline void slope(const double *u, double a, double c, double *v) {
    v[0] = -u[1] - u[2], v[1] = u[0] + a * u[1], v[2] = 0.2 + u[2] * (u[0] - c);
    UNROLLED for (int j = 3; j < SIZE; j += 3) {
        v[j] = -u[j + 1] - u[j + 2], v[j + 1] = u[j] + a * u[j + 1];
        v[j + 2] = u[2] * u[j] + (u[0] - c) * u[j + 2];
    }
}

static inline void rk4(double U[SIZE][LANES], const double *a, const double *c, double h) {
    _Pragma("GCC ivdep") for (int l = 0; l < LANES; l++) {
        const double reach[4] = {h / 2, h / 2, h, 0}, share[4] = {h / 6, h / 3, h / 3, h / 6};
        double stage[SIZE], v[SIZE], end[SIZE];
        UNROLLED for (int i = 0; i < SIZE; i++) stage[i] = end[i] = U[i][l];
        UNROLLED for (int s = 0; s < 4; s++) {
            slope(stage, a[l], c[l], v);
            UNROLLED for (int i = 0; i < SIZE; i++)
                end[i] += share[s] * v[i], stage[i] = U[i][l] + reach[s] * v[i];
        }
        UNROLLED for (int i = 0; i < SIZE; i++) U[i][l] = end[i];
    }
}

/* This scales the vector that begins at row j to length 1, and returns the length that it had. */
static inline double normalise(double U[SIZE][LANES], int j, int l) {
    double length = sqrt(U[j][l] * U[j][l] + U[j + 1][l] * U[j + 1][l] + U[j + 2][l] * U[j + 2][l]);
    UNROLLED for (int i = j; i < j + 3; i++) U[i][l] /= length;
    return length;
}

/* This writes the exponents of LANES orbits to out, which must hold zeros. */
void tile(const double *x0, const double *a, const double *c, double dt, long substeps,
          long transient, long steps, double *out) {
    double U[SIZE][LANES] = {{0}};
    for (int l = 0; l < LANES; l++)
        U[0][l] = x0[0], U[1][l] = x0[1], U[2][l] = x0[2], U[3][l] = U[7][l] = 1;
    for (long t = -transient; t < steps; t++) {
        for (long s = 0; s < substeps; s++) rk4(U, a, c, dt / substeps);
        double weight = (t >= 0) / (steps * dt);
        for (int l = 0; l < LANES; l++) {
            out[2 * l] += weight * log(normalise(U, 3, l));
            double overlap = U[3][l] * U[6][l] + U[4][l] * U[7][l] + U[5][l] * U[8][l];
            UNROLLED for (int i = 3; i < 6; i++) U[i + 3][l] -= overlap * U[i][l];
            out[2 * l + 1] += weight * log(normalise(U, 6, l));
        }
    }
}
