% Octave 7.3 wrote the .mat files here with this script.
horizon=7; A=[0.9 0.1;0 0.8]; B=[0;1]; Q=eye(2); R=1; Sigma_X=Q; Sigma_W=Q; n_agents=4;
state_labels=['xa';'vb']; z_ref=[1;2]; save('-v7','characters.mat');
state_labels={'xa','vb'}; t=0:0.1:1; flag=true; S=sparse(A); save('-v7','workspace.mat'); clear t flag S
state_labels=char('température','speed'); save('-v7','accents.mat');
state_labels=['xa';'vb']; clear n_agents z_ref; types=struct('name',{'car','bus'},'n_agents',{2,3}); save('-v7','types.mat');
