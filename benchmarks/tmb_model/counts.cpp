// Counts with a log link, an intercept and a Matérn field of smoothness 1 on a mesh.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(counts);
  DATA_SPARSE_MATRIX(projector);
  DATA_SPARSE_MATRIX(mass);       // C
  DATA_SPARSE_MATRIX(stiffness);  // G
  DATA_SPARSE_MATRIX(bending);    // G C^-1 G
  PARAMETER(intercept);
  PARAMETER(log_range);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(field);

  Type kappa2 = Type(8) * exp(Type(-2) * log_range);
  Type scale = exp(Type(-2) * log_sigma) / (Type(4 * M_PI) * kappa2);
  Eigen::SparseMatrix<Type> precision =
      scale * (kappa2 * kappa2 * mass + Type(2) * kappa2 * stiffness + bending);
  vector<Type> eta = intercept + projector * field;
  return density::GMRF(precision)(field) - sum(dpois(counts, exp(eta), true));
}
