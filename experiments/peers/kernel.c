/* Scenario 1 by RK4, vectorised across scenarios, on all cores: the limit that hybridjax is held against.
 * Sizes are known to the compiler. Rates are read at run time, as hybridjax reads them. */
#include <math.h>

enum { S, A, I, R, P, COMPARTMENTS, REGIONS = 5, LANES = 8 };
enum { THETA, PHI, OMEGA, MU, NU, DELTA, BIRTHS, P0, U0, RATES };

typedef double Lanes[LANES] __attribute__((aligned(64)));
typedef Lanes State[COMPARTMENTS][REGIONS];

typedef struct {
    double rates[RATES][REGIONS], links[REGIONS][REGIONS], start[COMPARTMENTS][REGIONS];
    double end, sigma, d1, d2, t3, degree;
} Setting;

typedef struct {
    Lanes contact[REGIONS], shelter[REGIONS], sigma;
} Control;

#define EACH_LANE _Pragma("omp simd") for (int n = 0; n < LANES; n++)

/* One stage: `next = x + ahead * slope(y)`, and `sum = from + weight * slope(y)`. The last has no next. */
static inline __attribute__((always_inline)) void stage(const Setting *restrict c, const Control *restrict k, State x,
        State y, State next, double ahead, State from, State sum, double weight, int last) {
    for (int r = 0; r < REGIONS; r++) {
        const double *link = c->links[r], mu = c->rates[MU][r];
        EACH_LANE {
            double s = y[S][r][n], a = y[A][r][n], i = y[I][r][n], q = y[R][r][n], p = y[P][r][n], ts = 0, ta = 0;
            for (int o = 0; o < REGIONS; o++) ts += link[o] * y[S][o][n], ta += link[o] * y[A][o][n];
            double infections = k->contact[r][n] * (c->rates[THETA][r] * a + i) * s / (s + a + i + q + p);
            double sheltering = k->shelter[r][n] * s - c->rates[OMEGA][r] * p;
            double cases = c->rates[NU][r] * a, removed = c->rates[DELTA][r] * i;
#define ADD(m, slope) \
    { double d = slope; if (!last) next[m][r][n] = x[m][r][n] + ahead * d; sum[m][r][n] = from[m][r][n] + weight * d; }
            ADD(S, c->rates[BIRTHS][r] - infections - sheltering - mu * s + k->sigma[n] * ts)
            ADD(A, infections - cases - mu * a + k->sigma[n] * ta)
            ADD(I, cases - removed - mu * i)
            ADD(R, removed - mu * q)
            ADD(P, sheltering - mu * p)
        }
    }
}

/* A column of `values` is T1, T2 and a β for each region; of `out`, the final, peak and mean infected. */
void sweep(const Setting *c, int steps, int parts, int substeps, long count, const double *values, double *out) {
#pragma omp parallel for schedule(dynamic, 8) if (count > LANES)
    for (long first = 0; first < count; first += LANES) {
        const double h = c->end / steps / parts / substeps, *own = values + first;
        State x, y, z, sum;
        Control k;
        Lanes p[REGIONS], u[REGIONS], now = {0}, peak, area;
        for (int r = 0; r < REGIONS; r++) {
            for (int m = 0; m < COMPARTMENTS; m++) EACH_LANE x[m][r][n] = c->start[m][r];
            EACH_LANE p[r][n] = c->rates[P0][r], u[r][n] = c->rates[U0][r], now[n] += c->start[I][r];
        }
        EACH_LANE k.sigma[n] = c->sigma, peak[n] = now[n], area[n] = now[n] / 2;
        for (int step = 0; step < steps; step++) {
            for (int r = 0; r < REGIONS; r++) EACH_LANE {
                double protected = p[r][n] * (1 - u[r][n]);
                k.contact[r][n] = own[(2 + r) * count + n] * (1 - protected);
                k.shelter[r][n] = c->rates[PHI][r] * protected;
            }
            for (int part = 0; part < parts; part++) {
                for (int substep = 0; substep < substeps; substep++) {
                    stage(c, &k, x, x, y, h / 2, x, sum, h / 6, 0);
                    stage(c, &k, x, y, z, h / 2, sum, sum, h / 3, 0);
                    stage(c, &k, x, z, y, h, sum, sum, h / 3, 0);
                    stage(c, &k, x, y, z, 0, sum, x, h / 6, 1);
                }
                EACH_LANE {
                    now[n] = x[I][0][n] + x[I][1][n] + x[I][2][n] + x[I][3][n] + x[I][4][n];
                    peak[n] = fmax(peak[n], now[n]), area[n] += now[n];
                }
            }
            EACH_LANE k.sigma[n] = c->sigma;
            for (int r = 0; r < REGIONS; r++) EACH_LANE {
                double people = 0, whole = 0;
                for (int m = 0; m < COMPARTMENTS; m++) people += x[m][r][n], whole += floor(x[m][r][n]);
                double prevalence = x[I][r][n] / people, seen = c->degree * floor(x[I][r][n]) / fmax(whole, 1);
                p[r][n] = fmin(p[r][n] * (prevalence > own[n] ? 1 + c->d1 : 1), 1);
                u[r][n] = fmin(u[r][n] * (seen > c->t3 ? 1 + c->d2 : 1 - c->d2), 1);
                k.sigma[n] = prevalence > own[count + n] ? 0 : k.sigma[n];
            }
        }
        EACH_LANE {
            out[first + n] = now[n], out[count + first + n] = peak[n];
            out[2 * count + first + n] = (area[n] - now[n] / 2) / (steps * parts);
        }
    }
}
