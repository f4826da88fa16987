/* A spectrum by hand, LANES orbits at a time: one weight, no error bars and no checks. It shows
   what the hardware can do. N = 3 is the discrete Lorenz map, and more a generalised Henon map.
   Compiled by nvcc with LANES = 1, the same code gives each orbit a thread of a GPU. */
#include <math.h>

#ifdef __CUDACC__
#define SHARED static __device__ inline
#define UNROLLED _Pragma("unroll")
#define INDEPENDENT
#else
#define SHARED static inline
#define UNROLLED _Pragma("GCC unroll 8")
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

/* The image of x; and below, the Jacobian at x times q. */
SHARED void step(const double *x, double p, double *y) {
#if N == 3
    y[0] = x[1], y[1] = -0.85 * x[0] + (p + x[2]) * x[1], y[2] = 0.95 * x[2] - x[1] * x[1];
#else
    y[0] = p - x[N - 2] * x[N - 2] - 0.1 * x[N - 1];
    UNROLLED for (int i = 1; i < N; i++) y[i] = x[i - 1];
#endif
}

SHARED void push(const double *x, double p, const double *q, double *z) {
#if N == 3
    z[0] = q[1], z[1] = -0.85 * q[0] + (p + x[2]) * q[1] + x[1] * q[2];
    z[2] = 0.95 * q[2] - 2 * x[1] * q[1];
#else
    z[0] = -2 * x[N - 2] * q[N - 2] - 0.1 * q[N - 1];
    UNROLLED for (int i = 1; i < N; i++) z[i] = q[i - 1];
#endif
}

/* The spectra of LANES orbits, whose parameters begin at p. */
SHARED void tile(const double *x0, const double *p, const double *weights, long steps,
                 double *out) {
    double X[N][LANES], Q[N][N][LANES], sums[N][LANES] = {{0}};
    for (int l = 0; l < LANES; l++)
        for (int j = 0; j < N; j++) {
            X[j][l] = x0[j];
            for (int i = 0; i < N; i++) Q[j][i][l] = i == j;
        }
    for (long t = 0; t < steps; t++) {
        INDEPENDENT
        for (int l = 0; l < LANES; l++) {
            double x[N], y[N];
            UNROLLED for (int i = 0; i < N; i++) x[i] = X[i][l];
            step(x, p[l], y);
            UNROLLED for (int i = 0; i < N; i++) X[i][l] = y[i];
            UNROLLED for (int j = 0; j < N; j++) {
                double q[N], z[N], square = 0;
                UNROLLED for (int i = 0; i < N; i++) q[i] = Q[j][i][l];
                push(x, p[l], q, z);
                UNROLLED for (int m = 0; m < j; m++) {
                    double overlap = 0;
                    UNROLLED for (int i = 0; i < N; i++) overlap += z[i] * Q[m][i][l];
                    UNROLLED for (int i = 0; i < N; i++) z[i] -= overlap * Q[m][i][l];
                }
                UNROLLED for (int i = 0; i < N; i++) square += z[i] * z[i];
                double inverse = 1 / sqrt(square);
                UNROLLED for (int i = 0; i < N; i++) Q[j][i][l] = z[i] * inverse;
                sums[j][l] += weights[t] * log(square);
            }
        }
    }
    for (int l = 0; l < LANES; l++)
        for (int j = 0; j < N; j++) out[N * l + j] = sums[j][l] / 2;
}

/* Either version of spectra returns 0, or the code of CUDA's error. */
#ifdef __CUDACC__
static __global__ void kernel(const double *x0, const double *p, long orbits, const double *weights,
                              long steps, double *out) {
    long orbit = (long)blockIdx.x * blockDim.x + threadIdx.x;
    if (orbit < orbits) tile(x0, p + orbit, weights, steps, out + N * orbit);
}

extern "C" int spectra(const double *x0, const double *p, long orbits, const double *weights,
                       long steps, double *out) {
    const long size = sizeof(double), threads = 128;
    double *its_x0;
    if (cudaMalloc(&its_x0, size * (N + orbits + steps + N * orbits))) return cudaGetLastError();
    double *its_p = its_x0 + N, *its_weights = its_p + orbits, *its_out = its_weights + steps;
    cudaMemcpy(its_x0, x0, size * N, cudaMemcpyHostToDevice);
    cudaMemcpy(its_p, p, size * orbits, cudaMemcpyHostToDevice);
    cudaMemcpy(its_weights, weights, size * steps, cudaMemcpyHostToDevice);
    kernel<<<(orbits + threads - 1) / threads, threads>>>(its_x0, its_p, orbits, its_weights, steps,
                                                          its_out);
    cudaMemcpy(out, its_out, size * N * orbits, cudaMemcpyDeviceToHost);
    cudaFree(its_x0);
    return cudaGetLastError();
}
#else
int spectra(const double *x0, const double *p, long orbits, const double *weights, long steps,
            double *out) {
    for (long first = 0; first < orbits; first += LANES)
        tile(x0, p + first, weights, steps, out + N * first);
    return 0;
}
#endif
