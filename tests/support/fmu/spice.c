/* The same grid, solved by libngspice. Each step is a transient from the state before it. */

#include <stdio.h>
#include <string.h>

typedef struct { char *name; int type; short flags; double *values; void *unused; int length; } Vector;
int ngSpice_Init(void *, void *, void *, void *, void *, void *, void *);
int ngSpice_Circ(char **);
int ngSpice_Command(char *);
Vector *ngGet_Vec_Info(char *);

static int ignore(void) { return 0; }

static double last(const char *form, int k) {
    char name[32];
    sprintf(name, form, k);
    Vector *vector = ngGet_Vec_Info(name);
    return vector->values[vector->length - 1];
}

#define ADD(...) (sprintf(text[count], __VA_ARGS__), lines[count] = text[count], count++)

static int step(double *x, double t, double dt) {
    char text[8 * N + 2 * M + 4][100], *lines[8 * N + 2 * M + 5] = {0};
    int count = 0, closed[M];
    if (t == 0) ngSpice_Init(ignore, ignore, ignore, NULL, NULL, NULL, NULL);
    ADD("grid");
    for (int j = 0; j < N; j++) {
        ADD("vu%d u%d 0 %.15g", j, j, x[U + j]);
        ADD("rt%d u%d f%d %.15g", j, j, j, RT[j]);
        ADD("lt%d f%d n%d %.15g ic=%.15g", j, j, j, LT[j], x[I + j]);
        ADD("ct%d n%d 0 %.15g ic=%.15g", j, j, CT[j], x[V + j]);
        ADD("rl%d n%d 0 %.15g", j, j, x[LOAD_R + j]);
        ADD("gs%d 0 s%d n%d 0 1", j, j, j);
        ADD("cs%d s%d 0 1 ic=0", j, j);
    }
    for (int k = 0; k < M; k++) {
        if (!(closed[k] = x[PLUGGED + A[k]] && x[PLUGGED + B[k]])) continue;
        ADD("rc%d n%d m%d %.15g", k, A[k], k, R[k]);
        ADD("lc%d m%d n%d %.15g ic=%.15g", k, k, B[k], L[k], x[LINE + k]);
    }
    ADD(".tran 1u %.15g 0 10u uic", dt);
    ADD(".end");
    if (ngSpice_Circ(lines) || ngSpice_Command("run")) return 1;
    for (int j = 0; j < N; j++) {
        x[V + j] = last("n%d", j);
        x[I + j] = last("lt%d#branch", j);
        x[V_INTEGRAL + j] += last("s%d", j);
    }
    for (int k = 0; k < M; k++) x[LINE + k] = closed[k] ? last("lc%d#branch", k) : 0;
    return ngSpice_Command("destroy all") || ngSpice_Command("remcirc");
}
