/* Buck converters with resistive loads on RL lines, by the classical Runge-Kutta rule. */

#include <math.h>

static void rates(const double *x, const double *s, double *rate) {
    for (int j = 0; j < N; j++) {
        rate[V + j] = (s[I + j] - s[V + j] / x[LOAD_R + j]) / CT[j];
        rate[I + j] = (x[U + j] - s[V + j] - RT[j] * s[I + j]) / LT[j];
        rate[V_INTEGRAL + j] = s[V + j];
    }
    for (int k = 0; k < M; k++) {
        int a = A[k], b = B[k], closed = x[PLUGGED + a] && x[PLUGGED + b];
        rate[LINE + k] = closed ? (s[V + a] - s[V + b] - R[k] * s[LINE + k]) / L[k] : 0;
        rate[V + a] -= s[LINE + k] / CT[a];
        rate[V + b] += s[LINE + k] / CT[b];
    }
}

static int step(double *x, double t, double dt) {
    enum { STATES = LINE + M };
    static const double ahead[] = {0, 0.5, 0.5, 1}, weight[] = {1, 2, 2, 1};
    int steps = ceil(dt / 1e-5);
    if (x[FAULT] == 1) return 1;
    if (x[FAULT] == 2) x[V] = NAN;
    for (int k = 0; k < M; k++) x[LINE + k] *= x[PLUGGED + A[k]] && x[PLUGGED + B[k]];
    for (int n = 0; n < steps; n++) {
        double s[STATES], rate[STATES] = {0}, sum[STATES] = {0}, h = dt / steps;
        for (int stage = 0; stage < 4; stage++) {
            for (int i = 0; i < STATES; i++) s[i] = x[i] + ahead[stage] * h * rate[i];
            rates(x, s, rate);
            for (int i = 0; i < STATES; i++) sum[i] += weight[stage] * rate[i];
        }
        for (int i = 0; i < STATES; i++) x[i] += h * sum[i] / 6;
    }
    return 0;
}
